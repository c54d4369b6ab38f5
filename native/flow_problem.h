// What the resamplers' kernels are given. Their twins have the mathematics.
#pragma once

#include <cstdint>

// Points are stored in groups of this many, which every instruction set's tile divides.
constexpr int64_t kGroup = 32;

// A stage's coefficients, in the order of `Stage` in tableau.py.
enum Coefficient { kGain, kCurvature, kPull, kPush, kKeep, kStep, kLastStep, kCoefficients };

template <typename T>
struct Flow {
  int64_t n, d;  // particles, and coordinates; there are as many points as particles
  int64_t stages;
  int64_t kicked;  // the number of stages that add noise: all or none
  const T *z, *log_weights, *start, *table, *kicks;

  int64_t groups() const { return (n + kGroup - 1) / kGroup; }
  // A stage saves its denoised point, the shift of its logits, and 1 / their normaliser.
  int64_t saved_rows() const { return d + 2; }
  int64_t saved_size() const { return groups() * stages * saved_rows() * kGroup; }
  int64_t table_size() const { return stages * kCoefficients * d; }
  int64_t at(int64_t stage, Coefficient which, int64_t c) const {
    return (stage * kCoefficients + which) * d + c;
  }

  Flow member(int64_t index) const {
    Flow one = *this;
    one.z += index * n * d, one.start += index * n * d, one.kicks += index * kicked * n * d;
    one.log_weights += index * n, one.table += index * table_size();
    return one;
  }
};

// Weighted particles, each pair of which counts by exp(-rate · distance²).
template <typename T>
struct Pairs {
  int64_t n, d;
  const T *z, *weights;
  double rate;
};

// n particles in d rows, of which the first r move. The bumps are placed among m of them.
template <typename T>
struct Fit {
  int64_t n, d, r, m, bumps;
  const T *u, *roots, *stretch, *points, *ridges;
};

// n particles in d rows, of which the first k are continuous and have covariance I.
template <typename T>
struct Whitened {
  int64_t n, d, k;
  const T *z, *weights, *colour;
};
