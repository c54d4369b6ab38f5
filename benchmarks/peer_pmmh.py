"""Runs the PMMH of `particles` for benchmarks/estimation.py, with JSON in and out."""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models


def main():
    job, names = json.load(sys.stdin), ["mu", "rho", "sigma"]
    parts = distributions.Normal(0, 2), distributions.Beta(20, 1.5), distributions.Gamma(2, 10)
    prior = distributions.StructDist(dict(zip(names, parts, strict=True)))
    sampler = lambda count: mcmc.PMMH(
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=job["returns"],
        Nx=job["num_particles"],
        niter=count,
        theta0=np.array([tuple(job["start"])], [(name, float) for name in names]),
        adaptive=False,
        rw_cov=2.38**2 / 3 * np.array(job["covariance"]),
    )
    np.random.seed(0)
    sampler(2).run()  # Numba compiles here.
    pmmh, start = sampler(job["num_samples"]), time.process_time()
    pmmh.run()
    seconds = time.process_time() - start
    json.dump({"draws": pmmh.chain.theta[names].tolist(), "seconds": seconds}, sys.stdout)


if __name__ == "__main__":
    main()
