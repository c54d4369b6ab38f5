// What comes before and after the flow: the contraction of the particles, and the sharpening.
// bandwidth.py and sharpening.py, in dsmc/_resampling/diffusion/, define and explain both.
#pragma once

#include <algorithm>
#include <array>
#include <complex>
#include <vector>

#include "flow_problem.h"

struct Blur {
  double variance, sharpening, adapts_sharpening, least_slope, least_expected;
};

template <typename T>
class Finish {
  // The imaginary part of f(x + i·kStep) is kStep·f'(x), to within rounding.
  using Number = std::complex<double>;
  static constexpr double kStep = 1e-30;

 public:
  Flow<T> f;

  Finish(const Flow<T>& flow, const Blur& blur, double needed)
      : f(flow), blur(blur), needed(needed) {
    double squares = 0;
    for (int64_t j = 0; j < f.n && (f.moments || needed); ++j) squares += Square(j);
    ess = squares ? 1 / squares : f.n;
    noise = needed * (1 / ess - 1.0 / f.n);
    f.contraction = Contraction(noise).real();
  }

  void Forward(const T* end, T* out) const {
    if (!f.moments) {
      const T factor = Rescaling(noise).real();
      for (int64_t i = 0; i < f.n * f.d; ++i) out[i] = factor * end[i];
      return;
    }
    const Number expected = MeanOverPoints(end, -1, noise);
    for (int64_t c = 0; c < f.d; ++c) {
      const auto mix = Mix(ess, noise, MeanOverPoints(end, c, noise), expected);
      const T of_u = mix[0].real(), of_denoised = mix[1].real();
      for (int64_t i = 0; i < f.n; ++i) {
        const T* row = end + i * f.columns();
        out[i * f.d + c] = of_u * row[c] + of_denoised * row[f.d + c];
      }
    }
  }

  void Backward(const T* end, const T* d_out, T* d_end) {
    if (!f.moments) {
      const Number factor = Rescaling({noise, kStep});
      double d_factor = 0;
      for (int64_t i = 0; i < f.n * f.d; ++i) {
        d_factor += d_out[i] * end[i], d_end[i] = factor.real() * d_out[i];
      }
      d_noise += d_factor * factor.imag() / kStep;
      return;
    }
    const Number step(0, kStep), expected = MeanOverPoints(end, -1, noise + step);
    double d_expected = 0;
    for (int64_t c = 0; c < f.d; ++c) {
      double d_mix[2] = {};
      for (int64_t i = 0; i < f.n; ++i) {
        for (int k = 0; k < 2; ++k) {
          d_mix[k] += d_out[i * f.d + c] * end[i * f.columns() + k * f.d + c];
        }
      }
      const auto slope = [&](const std::array<Number, 2>& mix) {
        return (d_mix[0] * mix[0].imag() + d_mix[1] * mix[1].imag()) / kStep;
      };
      const Number found = MeanOverPoints(end, c, noise);
      const auto mix = Mix(ess, noise, found + step, expected.real());
      const double d_found = slope(mix) * Gain() / f.n;
      d_expected += slope(Mix(ess, noise, found, expected.real() + step)) / f.n;
      d_ess += slope(Mix(ess + step, noise, found, expected.real()));
      d_noise += slope(Mix(ess, noise + step, found, expected));
      for (int64_t i = 0; i < f.n; ++i) {
        const T *row = end + i * f.columns(), g = d_out[i * f.d + c];
        T* d_row = d_end + i * f.columns();
        d_row[c] = mix[0].real() * g;
        const double spread = Spread(row, c), bound = 1 + Gain() * spread;
        d_row[2 * f.d + c] = spread > 0 ? -d_found / (bound * bound) : 0;
        d_row[f.d + c] = mix[1].real() * g - 2 * row[f.d + c] * d_row[2 * f.d + c];
      }
    }
    const double signal = Signal(noise).real();
    for (int64_t i = 0; i < f.n; ++i) {
      const double bound = 1 + signal * Spread(end + i * f.columns(), -1);
      d_end[i * f.columns() + 3 * f.d] = d_expected * signal / (bound * bound);
    }
  }

  // `total` has a row of d + 1 cotangents for each contracted particle and its log-weight.
  void Collect(const T* total, T* d_z, T* d_log_weights, T* d_needed) {
    double d_contraction = 0;
    for (int64_t j = 0; j < f.n; ++j) {
      for (int64_t c = 0; c < f.d; ++c) {
        d_contraction += total[j * (f.d + 1) + c] * f.z[j * f.d + c];
        d_z[j * f.d + c] = f.contraction * total[j * (f.d + 1) + c];
      }
    }
    d_noise += d_contraction * Contraction({noise, kStep}).imag() / kStep;
    d_ess -= d_noise * needed / (ess * ess);
    *d_needed = d_noise * (1 / ess - 1.0 / f.n);
    for (int64_t j = 0; j < f.n; ++j) {
      d_log_weights[j] =
          total[j * (f.d + 1) + f.d] - (d_ess ? 2 * ess * ess * d_ess * Square(j) : 0);
    }
  }

 private:
  T Square(int64_t j) const { return std::exp(2 * f.log_weights[j]); }
  double Gain() const { return 1 / blur.variance - 1; }

  Number Contraction(Number extra) const {
    return needed ? 1.0 / std::sqrt(1.0 + extra * extra * Gain()) : 1.0;
  }

  // Gives the flow's end a variance of 1. Without sharpening, that is all there is to do.
  Number Rescaling(Number extra) const {
    const Number factor = Contraction(extra);
    return 1.0 / std::sqrt((1 - blur.variance) * factor * factor + blur.variance);
  }

  Number Signal(Number extra) const {
    const Number factor = Contraction(extra), signal = (1 - blur.variance) * factor * factor;
    return signal / (signal + blur.variance);
  }

  // The variance of coordinate c under a point's attention, or for c = -1, 1 − Σp².
  double Spread(const T* row, int64_t c) const {
    if (c < 0) return 1 - row[3 * f.d];
    return std::max<T>(row[2 * f.d + c] - row[f.d + c] * row[f.d + c], 0);
  }

  // The mean of 1 / (1 + slope), for the slopes that are found, or for c = -1 expected.
  Number MeanOverPoints(const T* end, int64_t c, Number extra) const {
    const Number gain = c < 0 ? Signal(extra) : Gain();
    double sum = 0, slope = 0;
    for (int64_t i = 0; i < f.n; ++i) {
      const double spread = Spread(end + i * f.columns(), c), term = 1 / (1 + gain.real() * spread);
      sum += term, slope -= term * term * spread;
    }
    return {sum / f.n, slope / f.n * gain.imag()};
  }

  // The result's coefficients on u and on its denoised point.
  std::array<Number, 2> Mix(Number size, Number extra, Number found, Number expected) const {
    const auto fourth = [](Number x) { return x * x * (x * x); };
    const Number factor = Contraction(extra), plain = Rescaling(extra);
    const Number signal = Signal(extra), slope = 1.0 / found - 1.0, usual = 1.0 / expected - 1.0;
    const Number root = std::sqrt(slope + blur.least_slope * signal), kept = root / (1.0 + root);
    Number share = blur.sharpening;
    if (blur.adapts_sharpening) {
      const Number gap = usual.real() > slope.real() ? usual - slope : 0.0;
      const Number evidence =
          4.0 * size * size * fourth(gap / (usual + blur.least_expected * signal));
      share *= evidence / (1.0 + evidence) / (1.0 + fourth(1.0 / signal - 1.0));
    }
    return {(1.0 - share) * plain + share * kept / factor / std::sqrt(1 - blur.variance),
            share * (1.0 - kept) / factor};
  }

  Blur blur;
  // `noise` is the standard deviation that uneven weights add to the bandwidth, over the signal's.
  double needed, ess, noise, d_ess = 0, d_noise = 0;
};
