// The whole reverse diffusion, and its reverse pass. Points do not interact, so a tile of them
// takes every stage before the next tile starts. Included once for each instruction set.

template <typename T, int D>
class Solver {
  static constexpr int kSize = Tile<T>::kSize;
  static constexpr double kLog2E = 1.4426950408889634;
  // In bits. In more dimensions than this, the bound on the logits is too loose to try.
  static constexpr int kHeadroom = 44, kMostBounded = 64;

 public:
  // Each thread keeps its solver, since allocating takes as long as solving for 32 particles.
  static Solver& For(const Flow<T>& flow) {
    thread_local Solver solver;
    solver.Prepare(flow);
    return solver;
  }

  // Takes the points from `begin` to `end`, which are multiples of kGroup.
  void Forward(int64_t begin, int64_t end, T* saved) {
    if (end > f.n) std::fill(saved + SavedAt(end - kGroup, 0), saved + f.saved_size(), 0);
    for (int64_t first = begin; first < std::min(end, f.n); first += kSize) {
      LoadNoise(first);
      for (int64_t k = 0; k < f.stages; ++k) {
        Tile<T> shift{}, inverse{};
        Denoise(k, shift, inverse);
        T* rows = saved + SavedAt(first, k);
        for (int64_t c = 0; c < d; ++c)
          std::memcpy(rows + c * kGroup, &Denoised(k)[c], sizeof shift);
        std::memcpy(rows + d * kGroup, &shift, sizeof shift);
        std::memcpy(rows + (d + 1) * kGroup, &inverse, sizeof shift);
      }
      Combine(f.stages);
      for (int64_t i = 0; i < std::min<int64_t>(kSize, f.n - first); ++i) {
        for (int64_t c = 0; c < f.columns(); ++c) {
          saved[(first + i) * f.columns() + c] = (c < d ? point[c] : sums[c - d]).lane(i);
        }
      }
    }
  }

  // Writes those points' share of the cotangents of z and of the log-weights, as n rows of d + 1.
  void Backward(int64_t begin, int64_t end, const T* saved, const T* d_rows, T* share) {
    partials.assign(padded * (d + 2), Partial<T>{}), d_mean.assign(size_t(d), 0);
    d_denoised.resize(f.stages * d), d_point.resize(f.columns()), g.resize(2 * d + 1);
    // Passes the cotangent of a row of the table on to the denoised points in it.
    const auto spread = [&](int64_t row, double factor) {
      for (int64_t k = 0; k < row; ++k) {
        const T coefficient = factor * f.coefficient(row, f.draws + k);
        for (int64_t c = 0; c < d; ++c) d_denoised[k * d + c].add(coefficient, d_point[c]);
      }
    };
    for (int64_t first = begin; first < std::min(end, f.n); first += kSize) {
      LoadNoise(first);
      for (int64_t k = 0; k < f.stages; ++k) {
        for (int64_t c = 0; c < d; ++c) Denoised(k)[c] = Load(saved + SavedAt(first, k), c);
      }
      Gather(d_rows, first, f.columns(), f.columns(), d_point.data());
      std::fill(d_denoised.begin(), d_denoised.end(), Tile<T>{});
      spread(f.stages, 1);
      for (int64_t k = f.stages - 1; k >= 0; --k) {
        std::copy_n(&d_denoised[k * d], int64_t{d}, g.begin());
        if (f.alphas[k] == 0) {
          for (int64_t c = 0; c < d; ++c) d_mean[c] += SumLanes<T>(SumRows<T>(g[c].row));
          continue;
        }
        if (HasMoments(k)) {
          for (int64_t c = 0; c <= 2 * d; ++c) {
            if (c >= d) g[c] = Tile<T>{};
            g[c].add(1, d_point[d + c]);
          }
          Gather(saved + d, first, f.columns(), 2 * d + 1, sums.data());
        } else {
          std::copy_n(Denoised(k), int64_t{d}, sums.begin());
        }
        ReverseDenoise(k, saved + SavedAt(first, k));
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
  void Prepare(const Flow<T>& flow) {
    f = flow, padded = (f.n + kBatch - 1) / kBatch * kBatch;
    if constexpr (D == 0) d = f.d;
    z.assign(padded * d, 0);
    for (int64_t i = 0; i < f.n * d; ++i) z[i] = f.contraction * f.z[i];
    squares.assign(f.n, 0), weights.assign(f.n, 0), mean.assign(size_t(d), 0);
    biases.assign(f.stages * padded, -std::numeric_limits<T>::infinity());
    terms.resize((f.draws + f.stages) * d), sums.resize(2 * d + 1);
    point.resize(d), query.resize(d);
    for (int64_t j = 0; j < f.n; ++j) {
      for (int64_t c = 0; c < d; ++c) squares[j] += z[j * d + c] * z[j * d + c];
    }
    for (int64_t j = 0; j < f.n && f.alphas[0] == 0; ++j) {
      weights[j] = std::exp(f.log_weights[j]);
      for (int64_t c = 0; c < d; ++c) mean[c] += weights[j] * z[j * d + c];
    }
    for (int64_t k = 0; k < f.stages; ++k) {
      const T half = Curvature(k) / 2, scale = kLog2E;
      T* bias = &biases[k * padded];
      for (int64_t j = 0; j < f.n; ++j) bias[j] = scale * (f.log_weights[j] - half * squares[j]);
    }
  }

  // A logit is Gain·u·z − Curvature·|z|²/2 + log w.
  double Gain(int64_t k) const { return f.alphas[k] / f.variances[k]; }
  double Curvature(int64_t k) const { return Gain(k) * f.alphas[k]; }
  bool HasMoments(int64_t k) const { return f.moments && k == f.stages - 1; }
  int64_t SumsAt(int64_t k) const { return HasMoments(k) ? 2 * d + 1 : d; }
  Tile<T>* Denoised(int64_t k) { return &terms[(f.draws + k) * d]; }

  int64_t SavedAt(int64_t first, int64_t k) const {
    return f.n * f.columns() + (first / kGroup * f.stages + k) * f.saved_rows() * kGroup +
           first % kGroup;
  }

  static Tile<T> Load(const T* rows, int64_t row) {
    Tile<T> tile;
    std::memcpy(&tile, rows + row * kGroup, sizeof tile);
    return tile;
  }

  // From a matrix with a row for each point. Lanes past the last point get 0.
  void Gather(const T* matrix, int64_t first, int64_t stride, int64_t count, Tile<T>* tiles) const {
    std::fill_n(tiles, count, Tile<T>{});
    for (int64_t i = 0; i < std::min<int64_t>(kSize, f.n - first); ++i) {
      for (int64_t c = 0; c < count; ++c) tiles[c].set_lane(i, matrix[(first + i) * stride + c]);
    }
  }

  void LoadNoise(int64_t first) {
    for (int64_t s = 0; s < f.draws; ++s) Gather(f.noise + s * f.n * d, first, d, d, &terms[s * d]);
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
  [[gnu::noinline]] void AttentionAt(int64_t k) {
    Combine(k);
    for (int64_t c = 0; c < d; ++c) EACH_ROW query[c][r] = T(kLog2E * Gain(k)) * point[c][r];
    attention.n = padded, attention.d = d;
    attention.z = z.data(), attention.bias = &biases[k * padded], attention.query = query.data();
  }

  void Denoise(int64_t k, Tile<T>& shift, Tile<T>& inverse) {
    if (f.alphas[k] == 0) {
      for (int64_t c = 0; c < d; ++c) EACH_ROW Denoised(k)[c][r] = Splat(mean[c]);
      return;
    }
    AttentionAt(k);
    const auto sum = [&] {
      attention.Shift(shift);
      return HasMoments(k) ? attention.template Sum<true>(sums.data())
                           : attention.template Sum<false>(sums.data());
    };
    // No logit exceeds |u|²/2σ². That bound is nearly always close enough to keep the sums in
    // range, which saves a pass to find the largest logit.
    const T half = kLog2E / 2 / f.variances[k];
    EACH_ROW shift[r] = Splat(T(kHeadroom));
    for (int64_t c = 0; c < d; ++c) EACH_ROW shift[r] -= half * point[c][r] * point[c][r];
    EACH_ROW shift[r] = Round<T>(shift[r]);
    Tile<T> total{};
    if (d <= kMostBounded) total = sum();
    const bool in_range = All<T>([&](int r) { return total[r] > T(0x1p-50); }) && !attention.is_far;
    if (!in_range) {
      shift = attention.MinusLargestLogit();
      total = sum();
    }
    EACH_ROW inverse[r] = 1 / total[r];
    Normalise(k, inverse, sums.data());
    std::copy_n(sums.begin(), int64_t{d}, Denoised(k));
    // The reverse pass multiplies by `inverse`, so its power of two moves into the shift.
    if (in_range) EACH_ROW shift[r] += TakeExponent<T>(inverse[r]);
  }

  void Normalise(int64_t k, const Tile<T>& inverse, Tile<T>* tiles) const {
    for (int64_t c = 0; c < SumsAt(k); ++c) EACH_ROW tiles[c][r] *= inverse[r];
    if (HasMoments(k)) EACH_ROW tiles[2 * d][r] *= inverse[r];
  }

  // `sums` must hold what the stage returned, and `g` its cotangent. Sets `d_point`.
  void ReverseDenoise(int64_t k, const T* rows) {
    const Tile<T> shift = Load(rows, d), inverse = Load(rows, d + 1);
    Tile<T> offset{};
    for (int64_t c = 0; c < SumsAt(k); ++c) {
      EACH_ROW offset[r] -= T(c == 2 * d ? 2 : 1) * g[c][r] * sums[c][r] * inverse[r];
    }
    Normalise(k, inverse, g.data());
    AttentionAt(k);
    attention.Shift(shift);
    for (int64_t c = 0; c < d; ++c) EACH_ROW point[c][r] *= T(Gain(k));
    const auto reverse = HasMoments(k) ? &Attention<T, D>::template Reverse<true>
                                       : &Attention<T, D>::template Reverse<false>;
    (attention.*reverse)(offset, Curvature(k), g.data(), point.data(), d_point.data(),
                         partials.data());
  }

  Flow<T> f;
  Dimension<D> d;
  int64_t padded;
  Attention<T, D> attention;
  std::vector<T> z, squares, biases, weights, mean, d_mean;
  // `terms` has the noise, then the denoised point of each stage.
  std::vector<Tile<T>> terms, point, query, sums, d_denoised, d_point, g;
  std::vector<Partial<T>> partials;
};
