"""The paper's two experiments on deep networks, on files that the tests make."""

import dataclasses
import pickle

import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.random as jr
import numpy as np
import optax
import pytest
import xarray as xr
from scipy.signal import correlate

import dsmc
from benchmarks.paper import (
    atmosphere,
    bayesian_network,
    classifier,
    labelled_images,
    online,
    temperatures,
    unet,
    weather,
)

SWING = 4.0

pytestmark = [pytest.mark.slow, pytest.mark.experiments, pytest.mark.lenient]


@pytest.fixture
def cifar(tmp_path):
    """A folder with one image in each file, and those images."""
    images = np.random.default_rng(0).integers(0, 256, (6, 32, 32, 3), np.uint8)
    for label, (name, image) in enumerate(zip(labelled_images.CIFAR_FILES, images, strict=True)):
        planes = b"".join(image[..., colour].tobytes() for colour in range(3))
        (tmp_path / name).write_bytes(bytes([label]) + planes)
    return tmp_path, images


def folders(tmp_path):
    return ["--results", str(tmp_path / "results"), "--pictures", str(tmp_path)]


def test_cifar_is_read_and_scaled_by_its_training_images(cifar):
    folder, images = cifar
    train, test = labelled_images.load(folder)
    expected = (images - images[:5].mean((0, 1, 2))) / images[:5].std((0, 1, 2))
    np.testing.assert_allclose(np.concatenate([train.images, test.images]), expected, atol=1e-5)
    assert (train.labels.tolist(), test.labels.tolist()) == ([0, 1, 2, 3, 4], [5])


def test_pickled_and_damaged_cifar_files_are_refused(cifar):
    path = cifar[0] / "test_batch.bin"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match=r"test_batch\.bin is damaged"):
        labelled_images.load(cifar[0])
    path.unlink()
    path.with_suffix("").write_bytes(pickle.dumps({b"labels": [5]}))
    with pytest.raises(ValueError, match="binary version"):
        labelled_images.load(cifar[0])


def test_tuning_sees_no_test_digit():
    train, test = labelled_images.load()
    fewer, validation = labelled_images.load(validate=True)
    assert (len(train.labels), len(test.labels)) == (1437, 360)
    # The two splits are scaled apart, so an image is known by the ranks of its pixels.
    ranks = lambda data: {np.unique(x, return_inverse=True)[1].tobytes() for x in data.images}
    assert ranks(fewer) | ranks(validation) == ranks(train)
    assert not ranks(train) & ranks(test)


def test_resnet_18_has_the_papers_weights_and_takes_a_step(cifar, monkeypatch):
    size = dataclasses.replace(bayesian_network.SIZES["paper"], batch=2, epochs=1)
    monkeypatch.setattr(dsmc, "save_model", lambda path, learner: None)  # It is 134 MB.
    data, resampler = labelled_images.load(cifar[0])[0], bayesian_network.METHODS["paper"]
    learner = bayesian_network.train(data, size, resampler, 0, cifar[0] / "checkpoint")
    assert learner.state.particles.values.shape == (8, 1856)
    assert sum(x.size for x in jax.tree.leaves(learner.model)) == 11_172_106
    assert learner.updates == 1
    assert np.isfinite(learner.state.log_likelihood)
    for slope in map(np.asarray, jax.tree.leaves(learner.moments[0].mu)):
        assert np.isfinite(slope).all()
        assert slope.any()
    # Adam's first step is as long as its rate, and the shifts start at 0.
    shifts = np.abs(learner.model.network.blocks[0].first.shift)
    assert np.median(shifts) == pytest.approx(size.rate, rel=1e-2)


class Gain(dsmc.AbstractStateSpaceModel):
    gain: jax.Array = dsmc.parameter()

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(self.gain * x, ctx.inputs)


def test_an_online_update_follows_the_gradient_through_the_resampler():
    ys, scales = np.float32([np.nan, 1.0, 2.0]), np.float32([1.0, 0.5, 2.0])
    model, sgd, key = Gain(0.7), optax.sgd(1.0), jr.key(0)
    settings = {"num_particles": 8, "resampler": dsmc.GumbelResampler(1.0)}
    learner = online.begin(model, sgd, ys[0], scales[0], key=key, **settings)
    learner = online.update(learner, sgd, ys[1:], scales[1:], **settings)
    value = lambda gain: dsmc.smc(Gain(gain), ys, inputs=scales, key=key, **settings).log_likelihood
    slope = float(value(0.71) - value(0.69)) / 0.02
    assert float(learner.model.gain - model.gain) == pytest.approx(slope / 2, abs=1e-3)


@pytest.mark.heavy
def test_the_network_learns_digits_and_resumes(tmp_path, monkeypatch, capsys):
    argv = ["--size", "smoke", "--methods", "soft", *folders(tmp_path)]
    learners, save = [], dsmc.save_model

    def save_and_stop(path, learner):
        save(path, learner)
        learners.append(learner)
        raise KeyboardInterrupt

    (unbroken,) = bayesian_network.main([*argv, "--results", str(tmp_path / "other")])["soft"]
    assert unbroken["accuracy"] > 0.3  # Chance gives 0.1 ± 0.016.
    assert f"| soft | {100 * unbroken['accuracy']:.2f} |" in capsys.readouterr().out
    monkeypatch.setattr(dsmc, "save_model", save_and_stop)
    for _ in range(bayesian_network.SIZES["smoke"].epochs):
        with pytest.raises(KeyboardInterrupt):
            bayesian_network.main(argv)
    assert bayesian_network.main(argv)["soft"] == [unbroken]

    train, test = labelled_images.load()
    fitted = learners[-1].model, learners[-1].state.particles
    among_others = np.concatenate([test.images[:1], 5 * test.images[1:]])
    first = [
        classifier.predict(*fitted, x, train.images[:500])[0] for x in (test.images, among_others)
    ]
    np.testing.assert_allclose(*first, atol=1e-6)


def daily_cycle(days=10, seed=0):
    """Hourly fields that swing by `SWING` kelvins about a fixed map, with north first."""
    hours = np.arange(24 * days)
    ground = 280 + np.linspace(0, 3, 7)[:, None] + np.random.default_rng(seed).random(10)
    fields = ground + SWING * np.sin(2 * np.pi * hours / 24)[:, None, None]
    times = np.datetime64("2019-03-01", "ns") + hours * temperatures.HOUR
    return temperatures.Record(fields.astype("float32"), times)


def as_dataset(record, layout):
    lat, lon = np.linspace(58, 50, 7), np.arange(10.0)
    axes = {"time": record.times, "lat": lat, "lon": lon}
    data = xr.DataArray(record.fields, axes, tuple(axes))
    if layout == "era5":
        return data.rename(time="valid_time", lat="latitude", lon="longitude").to_dataset(
            name="t2m"
        )
    if layout == "levels":
        data = xr.concat([data - 30, data], xr.DataArray([500, 850], dims="level"))
        return data.transpose("time", "level", "lon", "lat").to_dataset(name="t")
    return data.sortby("lat").assign_coords(level=850).to_dataset(name="t")


@pytest.mark.parametrize("layout", ["era5", "weatherbench", "levels"])
def test_every_layout_gives_the_same_record_from_a_folder(tmp_path, layout):
    record = daily_cycle(2)
    for name, rows in {"b.nc": slice(30), "a.nc": slice(30, None)}.items():
        as_dataset(record.take(rows), layout).to_netcdf(tmp_path / name)
    for found, expected in zip(temperatures.read(tmp_path), record, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("spoil", "size", "message"),
    [
        (lambda data: data.rename(t="z"), "smoke", "a temperature"),
        (lambda data: data.isel(lon=0), "smoke", "has the axes"),
        (lambda data: data.assign_coords(level=500), "smoke", "850 hPa"),
        (lambda data: data.where(data.lon > 0), "smoke", "has gaps"),
        (lambda data: data.isel(time=[0, 0, 1]), "smoke", "some times twice"),
        (lambda data: data.isel(time=slice(30)), "smoke", "a longer record"),
        (lambda data: data, "paper", "needs the years"),
    ],
)
def test_unfit_weather_files_are_refused(tmp_path, capsys, spoil, size, message):
    spoil(as_dataset(daily_cycle(), "weatherbench")).to_netcdf(tmp_path / "t.nc")
    with pytest.raises(SystemExit):
        weather.main([str(tmp_path / "t.nc"), "--size", size, *folders(tmp_path)])
    assert message in capsys.readouterr().err


def test_the_splits_keep_their_days_apart():
    record = daily_cycle(31)
    days = lambda part: set(part.times.astype("datetime64[D]").astype(int) - 17955)  # of March
    assert [*map(days, temperatures.split_by_days(record, False))] == [
        {*range(1, 23)},
        {*range(26, 32)},
    ]
    assert days(temperatures.split_by_days(record, True)[1]) == {23, 24, 25}

    times = np.arange("2009", "2019", 3, "datetime64[h]").astype("datetime64[ns]")
    record = temperatures.Record(np.zeros((len(times), 1, 1)), times)
    train, test = temperatures.split_by_years(record, False)
    assert [len(rows) // 4 for rows in temperatures.chains(train, 16)] == [1461, 365, 730]
    assert set(test.times.astype("datetime64[Y]").astype(str)) == {"2014"}
    train, test = temperatures.split_by_years(record, False, january=True)
    assert [len(rows) for rows in temperatures.chains(train, 32)] == [32] * 7
    assert temperatures.cases(test, 32, 5).tolist() == [[*range(32)]]


@hypothesis.given(st.sets(st.integers(0, 60)), st.integers(1, 80))
def test_the_cases_are_six_hourly_windows_whatever_the_gaps(gaps, most):
    hours = sorted({*range(80)} - gaps)
    record = daily_cycle(4).take(hours)
    starts = [hour for hour in hours if {hour + 6, hour + 12} <= {*hours}]
    found = np.array(hours)[temperatures.cases(record, 3, most)]
    assert len({*found[:, 0]} & {*starts}) == len(found) == min(most, len(starts))
    assert (np.diff(found) == 6).all()


def test_the_baselines_have_their_closed_forms():
    record = daily_cycle()
    # The training days have half the swing, and the cases start at each hour once.
    calm = record._replace(fields=(record.fields + record.fields.mean(0)) / 2)
    size = dataclasses.replace(weather.SIZES["smoke"], cases=24)
    scores = weather.Problem(calm, record.take(slice(36)), size).baselines()
    expected = SWING * np.array([1, np.sqrt(2)])
    np.testing.assert_allclose(scores["persistence"][0]["rmse"], expected, rtol=1e-3)
    np.testing.assert_allclose(
        scores["persistence + mean change"][0]["rmse"], expected / 2, rtol=1e-3
    )


def test_four_fifths_of_the_pixels_are_observed_with_noise():
    series = atmosphere.observe(np.full((200, 7, 10), 0.5), np.zeros(200), np.random.default_rng(0))
    seen = ~np.isnan(series.ys)
    assert (seen.sum((1, 2)) == 56).all()
    assert np.abs(seen.mean(0) - 0.8).max() < 4.5 * np.sqrt(0.16 / 200)
    assert np.nanstd(series.ys) == pytest.approx(0.01, rel=4 / np.sqrt(2 * seen.sum()))
    assert np.abs(series.inputs["filled"] - 0.5).max() <= np.nanmax(np.abs(series.ys - 0.5))


def test_the_unets_parts_match_scipy_and_undo_each_other():
    x = np.random.default_rng(0).standard_normal((5, 7, 8), "float32")
    layer = unet.Convolution(8, 8, key=jr.key(0))
    kernel, padded = np.reshape(layer.kernel, (3, 3, 8, 8)), np.pad(x, ((1, 1), (1, 1), (0, 0)))
    expected = np.dstack([correlate(padded, kernel[..., i], "valid") for i in range(8)])
    np.testing.assert_allclose(eqx.filter_jit(layer)(x), expected, atol=1e-5)
    np.testing.assert_array_equal(jax.jit(lambda x: unet.unfold(unet.fold(x), x.shape))(x), x)


def test_the_weather_model_beats_persistence_in_both_layouts(tmp_path, monkeypatch, capsys):
    found = []
    for seed, layout in enumerate(["era5", "weatherbench"]):
        as_dataset(daily_cycle(seed=seed), layout).to_netcdf(path := tmp_path / f"{layout}.nc")
        argv = [str(path), "--size", "smoke", "--methods", "diffusion", *folders(tmp_path)]
        results = weather.main(argv)
        found.append(results["diffusion"][0]["rmse"][0])
        assert found[-1] < results["persistence"][0]["rmse"][0] / 2
        assert f"| diffusion | {found[-1]:.3f} |" in capsys.readouterr().out
    assert found[0] != found[1], "the second file resumed the first one's results"
    assert (tmp_path / "paper-weather.png").stat().st_size > 5000

    # Once more, from the store. The picture's forecast must not see past its first row.
    roll_out, same = atmosphere.roll_out, []

    def roll_out_twice(model, inputs, *rest):
        blind = inputs | {"filled": inputs["filled"] * np.float32([1, 0, 0])[:, None, None]}
        paths = roll_out(model, inputs, *rest)
        same.append(np.array_equal(paths, roll_out(model, blind, *rest)))
        return paths

    monkeypatch.setattr(atmosphere, "roll_out", roll_out_twice)
    assert weather.main(argv) == results
    assert same == [True]
