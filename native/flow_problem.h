// What the flow's kernels are given. dsmc/_resampling/diffusion/tableau.py has the mathematics.
#pragma once

#include <cstdint>

// Points are stored in groups of this many, which every instruction set's tile divides.
constexpr int64_t kGroup = 32;

template <typename T>
struct Flow {
  int64_t n, d;  // particles, and coordinates; there are as many points as particles
  int64_t draws, stages;
  bool moments;  // whether the last stage also gives second moments and squared attention
  const double *table, *alphas, *variances;
  const T *z, *log_weights, *noise;
  T contraction = 1;  // of z

  int64_t groups() const { return (n + kGroup - 1) / kGroup; }
  // A row has the end of the flow; and with `moments`, the means of z and z², and Σp².
  int64_t columns() const { return moments ? 3 * d + 1 : d; }
  // A stage saves its denoised point, the shift of its logits, and 1 / their normaliser.
  int64_t saved_rows() const { return d + 2; }
  // The reverse pass needs the rows, and after them the stages.
  int64_t saved_size() const { return n * columns() + groups() * stages * saved_rows() * kGroup; }
  double coefficient(int64_t row, int64_t term) const {
    return table[row * (draws + stages) + term];
  }

  Flow member(int64_t index) const {
    Flow one = *this;
    one.z += index * n * d;
    one.log_weights += index * n;
    one.noise += index * draws * n * d;
    return one;
  }
};
