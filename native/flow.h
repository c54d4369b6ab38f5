// The whole reverse diffusion, and its reverse pass. Points do not interact, so a tile of them
// takes every stage before the next tile starts. Included once for each instruction set.

template <typename T, int D>
class Solver {
  static constexpr int kSize = Tile<T>::kSize;
  static constexpr double kLog2E = 1.4426950408889634;

 public:
  explicit Solver(const Flow<T>& flow)
      : f(flow),
        d(flow.d),
        padded((flow.n + kBatch - 1) / kBatch * kBatch),
        z(padded * d),
        squares(padded),
        biases(flow.stages * padded, -std::numeric_limits<T>::infinity()),
        weights(flow.n),
        mean(d),
        terms((flow.draws + flow.stages) * d),
        point(d),
        query(d),
        sums(2 * d + 1) {
    std::copy_n(f.z, f.n * d, z.begin());
    for (int64_t j = 0; j < f.n; ++j) {
      if (f.alphas[0] == 0) weights[j] = std::exp(f.log_weights[j]);
      for (int64_t c = 0; c < d; ++c) {
        squares[j] += z[j * d + c] * z[j * d + c];
        mean[c] += weights[j] * z[j * d + c];
      }
    }
    for (int64_t k = 0; k < f.stages; ++k) {
      const T half = Curvature(k) / 2;
      for (int64_t j = 0; j < f.n; ++j) {
        biases[k * padded + j] = T(kLog2E) * (f.log_weights[j] - half * squares[j]);
      }
    }
  }

  // Takes the points from `begin` to `end`, which are multiples of kGroup.
  void Forward(int64_t begin, int64_t end, T* out, T* saved) {
    for (int64_t first = begin; first < end; first += kSize) {
      if (first < f.m) LoadNoise(first);
      for (int64_t k = 0; k < f.stages; ++k) {
        Tile<T> shift{}, inverse{};
        if (first < f.m) Denoise(k, shift, inverse);
        T* rows = saved + SavedAt(first, k);
        for (int64_t c = 0; c < d; ++c) std::memcpy(rows + c * kGroup, &Denoised(k)[c], sizeof shift);
        std::memcpy(rows + d * kGroup, &shift, sizeof shift);
        std::memcpy(rows + (d + 1) * kGroup, &inverse, sizeof shift);
      }
      Combine(f.stages);
      for (int64_t i = 0; i < std::min<int64_t>(kSize, f.m - first); ++i) {
        for (int64_t c = 0; c < f.columns(); ++c) {
          out[(first + i) * f.columns() + c] = (c < d ? point[c] : sums[c - d]).lane(i);
        }
      }
    }
  }

  // Writes those points' share of the cotangents of z and of the log-weights, as n rows of d + 1.
  void Backward(int64_t begin, int64_t end, const T* out, const T* saved, const T* d_out,
                T* share) {
    std::vector<Partial<T>> partials(padded * (d + 2));
    std::vector<Tile<T>> d_denoised(f.stages * d), d_point(f.columns()), g(2 * d + 1);
    std::vector<T> d_mean(d);
    // Passes the cotangent of a row of the table on to the denoised points in it.
    const auto spread = [&](int64_t row, double factor) {
      for (int64_t k = 0; k < row; ++k) {
        const T coefficient = factor * f.coefficient(row, f.draws + k);
        for (int64_t c = 0; c < d; ++c) d_denoised[k * d + c].add(coefficient, d_point[c]);
      }
    };
    for (int64_t first = begin; first < std::min(end, f.m); first += kSize) {
      LoadNoise(first);
      for (int64_t k = 0; k < f.stages; ++k) {
        for (int64_t c = 0; c < d; ++c) Denoised(k)[c] = Load(saved + SavedAt(first, k), c);
      }
      Gather(d_out, first, f.columns(), f.columns(), d_point.data());
      std::fill(d_denoised.begin(), d_denoised.end(), Tile<T>{});
      spread(f.stages, 1);
      for (int64_t k = f.stages - 1; k >= 0; --k) {
        std::copy_n(&d_denoised[k * d], d, g.begin());
        if (f.alphas[k] == 0) {
          for (int64_t c = 0; c < d; ++c) d_mean[c] += SumLanes<T>(g[c][0] + g[c][1]);
          continue;
        }
        if (HasMoments(k)) {
          for (int64_t c = 0; c <= 2 * d; ++c) {
            if (c >= d) g[c] = Tile<T>{};
            g[c].add(1, d_point[d + c]);
          }
          Gather(out + d, first, f.columns(), 2 * d + 1, sums.data());
        } else {
          std::copy_n(Denoised(k), d, sums.begin());
        }
        ReverseDenoise(k, saved + SavedAt(first, k), g.data(), d_point.data(), partials.data());
        spread(k, Gain(k));
      }
    }
    for (int64_t j = 0; j < f.n; ++j, share += d + 1) {
      const auto total = [&](int64_t c) { return SumLanes<T>(partials[j * (d + 2) + c].sum); };
      const T shrink = total(d + 1);
      share[d] = total(d);
      for (int64_t c = 0; c < d; ++c) {
        share[c] = total(c) - shrink * z[j * d + c] + weights[j] * d_mean[c];
        share[d] += weights[j] * z[j * d + c] * d_mean[c];
      }
    }
  }

 private:
  // A logit is Gain·u·z − Curvature·|z|²/2 + log w.
  double Gain(int64_t k) const { return f.alphas[k] / f.variances[k]; }
  double Curvature(int64_t k) const { return Gain(k) * f.alphas[k]; }
  bool HasMoments(int64_t k) const { return f.moments && k == f.stages - 1; }
  Tile<T>* Denoised(int64_t k) { return &terms[(f.draws + k) * d]; }

  int64_t SavedAt(int64_t first, int64_t k) const {
    return (first / kGroup * f.stages + k) * f.saved_rows() * kGroup + first % kGroup;
  }

  static Tile<T> Load(const T* rows, int64_t row) {
    Tile<T> tile;
    std::memcpy(&tile, rows + row * kGroup, sizeof tile);
    return tile;
  }

  // From a matrix with a row for each point. Lanes past the last point get 0.
  void Gather(const T* matrix, int64_t first, int64_t stride, int64_t count, Tile<T>* tiles) const {
    std::fill_n(tiles, count, Tile<T>{});
    for (int64_t i = 0; i < std::min<int64_t>(kSize, f.m - first); ++i) {
      for (int64_t c = 0; c < count; ++c) tiles[c].set_lane(i, matrix[(first + i) * stride + c]);
    }
  }

  void LoadNoise(int64_t first) {
    for (int64_t s = 0; s < f.draws; ++s) Gather(f.noise + s * f.m * d, first, d, d, &terms[s * d]);
  }

  // Sets `point` to a row of the table.
  void Combine(int64_t row) {
    for (int64_t c = 0; c < d; ++c) {
      Tile<T> sum{};
      for (int64_t s = 0; s < f.draws + row; ++s) sum.add(f.coefficient(row, s), terms[s * d + c]);
      point[c] = sum;
    }
  }

  // Both passes must round the logits alike, since a huge one's last digit can exceed the range.
  [[gnu::noinline]] Attention<T, D> AttentionAt(int64_t k) {
    Combine(k);
    for (int64_t c = 0; c < d; ++c) EACH_ROW query[c][r] = T(kLog2E * Gain(k)) * point[c][r];
    return {padded, d, z.data(), &biases[k * padded], query.data()};
  }

  void Denoise(int64_t k, Tile<T>& shift, Tile<T>& inverse) {
    if (f.alphas[k] == 0) {
      for (int64_t c = 0; c < d; ++c) EACH_ROW Denoised(k)[c][r] = Splat(mean[c]);
      return;
    }
    const Attention<T, D> attention = AttentionAt(k);
    const auto sum = [&] {
      return HasMoments(k) ? attention.template Sum<true>(shift, sums.data())
                           : attention.template Sum<false>(shift, sums.data());
    };
    // The normaliser that standard Gaussian particles would have. It is nearly always close
    // enough to keep the sums in range, which saves a pass to find the largest logit.
    EACH_ROW shift[r] = Splat(T(-0.5 * d * std::log2(f.variances[k])));
    for (int64_t c = 0; c < d; ++c) EACH_ROW shift[r] -= T(f.alphas[k] / 2) * query[c][r] * point[c][r];
    Tile<T> total = sum();
    bool in_range = true;
    for (int i = 0; i < kSize; ++i) in_range &= (total.lane(i) > T(0x1p-30)) & (total.lane(i) < T(0x1p30));
    if (!in_range) {
      shift = attention.MinusLargestLogit();
      total = sum();
    }
    EACH_ROW inverse[r] = 1 / total[r];
    Normalise(k, inverse, sums.data());
    std::copy_n(sums.begin(), d, Denoised(k));
  }

  void Normalise(int64_t k, const Tile<T>& inverse, Tile<T>* tiles) const {
    for (int64_t c = 0; c < (HasMoments(k) ? 2 * d + 1 : d); ++c) EACH_ROW tiles[c][r] *= inverse[r];
    if (HasMoments(k)) EACH_ROW tiles[2 * d][r] *= inverse[r];
  }

  // `sums` must hold what the stage returned, and `g` its cotangent.
  void ReverseDenoise(int64_t k, const T* rows, Tile<T>* g, Tile<T>* d_query, Partial<T>* partials) {
    const Tile<T> shift = Load(rows, d), inverse = Load(rows, d + 1);
    Tile<T> offset{};
    for (int64_t c = 0; c < (HasMoments(k) ? 2 * d + 1 : d); ++c) {
      EACH_ROW offset[r] -= T(c == 2 * d ? 2 : 1) * g[c][r] * sums[c][r] * inverse[r];
    }
    Normalise(k, inverse, g);
    const Attention<T, D> attention = AttentionAt(k);
    for (int64_t c = 0; c < d; ++c) EACH_ROW point[c][r] *= T(Gain(k));
    const auto reverse = HasMoments(k) ? &Attention<T, D>::template Reverse<true>
                                       : &Attention<T, D>::template Reverse<false>;
    (attention.*reverse)(shift, offset, Curvature(k), g, point.data(), d_query, partials);
  }

  const Flow<T> f;
  const int64_t d, padded;
  std::vector<T> z, squares, biases, weights, mean;
  // `terms` has the noise, then the denoised point of each stage.
  std::vector<Tile<T>> terms, point, query, sums;
};

// Calls `use` with the solver for the flow's dimension.
template <typename T, typename Use>
void WithSolver(const Flow<T>& flow, Use use) {
  if constexpr (kSpecialise && sizeof(T) == 4) {
    if (flow.d == 1) return use(Solver<T, 1>(flow));
    if (flow.d == 2) return use(Solver<T, 2>(flow));
    if (flow.d == 3) return use(Solver<T, 3>(flow));
    if (flow.d == 4) return use(Solver<T, 4>(flow));
  }
  use(Solver<T, 0>(flow));
}
