// What the flow's kernels are given. dsmc/_resampling/diffusion/tableau.py has the mathematics.
#pragma once

#include <cstdint>

// Points are stored in groups of this many, which every instruction set's tile divides.
constexpr int64_t kGroup = 32;

template <typename T>
struct Flow {
  int64_t n, m, d;  // particles, points and coordinates
  int64_t draws, stages;
  bool moments;  // whether the last stage also gives second moments and squared attention
  const double *table, *alphas, *variances;
  const T *z, *log_weights, *noise;

  // A stage saves its denoised point, the shift of its logits, and 1 / their normaliser.
  int64_t saved_rows() const { return d + 2; }
  int64_t groups() const { return (m + kGroup - 1) / kGroup; }
  int64_t saved_size() const { return groups() * stages * saved_rows() * kGroup; }
  // The end of the flow; and with `moments`, the means of z and z², and Σp².
  int64_t columns() const { return moments ? 3 * d + 1 : d; }
  double coefficient(int64_t row, int64_t term) const {
    return table[row * (draws + stages) + term];
  }

  Flow member(int64_t index) const {
    Flow one = *this;
    one.z += index * n * d;
    one.log_weights += index * n;
    one.noise += index * draws * m * d;
    return one;
  }
};
