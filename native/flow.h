// The whole reverse diffusion, and its reverse pass. Points do not interact, so a tile of them
// takes every stage before the next tile starts. Included once for each instruction set.

template <typename T, int D>
class Solver {
  static constexpr int kSize = Tile<T>::kSize;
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
  void Forward(int64_t begin, int64_t end, T* out, T* saved) {
    if (end > f.n) std::fill(saved + SavedAt(end - kGroup, 0), saved + f.saved_size(), 0);
    for (int64_t first = begin; first < std::min(end, f.n); first += kSize) {
      Gather(f.start, first, f.n, d, Point(0));
      for (int64_t k = 0; k < f.stages; ++k) {
        Tile<T> shift{}, inverse{};
        Denoise(k, shift, inverse);
        T* rows = saved + SavedAt(first, k);
        for (int64_t c = 0; c < d; ++c) std::memcpy(rows + c * kGroup, &denoised[c], sizeof shift);
        std::memcpy(rows + d * kGroup, &shift, sizeof shift);
        std::memcpy(rows + (d + 1) * kGroup, &inverse, sizeof shift);
        Advance(first, k, rows);
      }
      Scatter(Point(f.stages), first, f.n, d, out);
    }
  }

  // Writes those points' rows of `d_start`. `share` gets their share of the cotangents of z, of the
  // log-weights and of the table, one after another.
  void Backward(int64_t begin, int64_t end, const T* saved, const T* d_out, T* d_start, T* share) {
    d_z.assign(padded * d, Partial<T>{}), d_biases.assign(f.stages * padded, Partial<T>{});
    d_table.assign(f.table_size(), Partial<T>{}), d_mean.assign(size_t(d), 0);
    d_point.resize(d), d_query.resize(d), g.resize(d);
    for (int64_t first = begin; first < std::min(end, f.n); first += kSize) {
      Gather(f.start, first, f.n, d, Point(0));
      for (int64_t k = 0; k < f.stages; ++k) Advance(first, k, saved + SavedAt(first, k));
      Gather(d_out, first, f.n, d, d_point.data());
      d_drift.assign(size_t(d), Tile<T>{});
      for (int64_t k = f.stages - 1; k >= 0; --k) {
        ReverseAdvance(k, saved + SavedAt(first, k));
        ReverseDenoise(k, saved + SavedAt(first, k));
      }
      Scatter(d_point.data(), first, f.n, d, d_start);
    }
    Collect(share, share + f.n * d, share + f.n * (d + 1));
  }

 private:
  void Prepare(const Flow<T>& flow) {
    f = flow, padded = (f.n + kBatch - 1) / kBatch * kBatch;
    if constexpr (D == 0) d = f.d;
    z.assign(padded * d, 0), std::copy_n(f.z, f.n * d, z.begin());
    weights.assign(f.n, 0), mean.assign(size_t(d), 0);
    biases.assign(f.stages * padded, -std::numeric_limits<T>::infinity());
    points.resize((f.stages + 1) * d), drifts.assign((f.stages + 1) * d, Tile<T>{});
    denoised.resize(d), query.resize(d), kick.assign(size_t(d), Tile<T>{});
    for (int64_t j = 0; j < f.n && IsBlind(0); ++j) {
      weights[j] = std::exp(f.log_weights[j]);
      for (int64_t c = 0; c < d; ++c) mean[c] += weights[j] * z[j * d + c];
    }
    for (int64_t k = IsBlind(0); k < f.stages; ++k) {
      const T* __restrict curvature = f.table + f.at(k, kCurvature, 0);
      T* __restrict bias = &biases[k * padded];
      for (int64_t j = 0; j < f.n; ++j) {
        T square = 0;
        for (int64_t c = 0; c < d; ++c) square += curvature[c] * z[j * d + c] * z[j * d + c];
        bias[j] = T(kLog2E) * (f.log_weights[j] - square / 2);
      }
    }
  }

  T Of(int64_t k, Coefficient which, int64_t c) const { return f.table[f.at(k, which, c)]; }
  // At time ∞ a point says nothing of the particles, so its denoised point is their mean.
  bool IsBlind(int64_t k) const { return k == 0 && Of(0, kGain, 0) == 0; }
  Tile<T>* Point(int64_t k) { return &points[k * d]; }
  // The drift before the first stage is 0.
  Tile<T>* Drift(int64_t k) { return &drifts[(k + 1) * d]; }

  int64_t SavedAt(int64_t first, int64_t k) const {
    return (first / kGroup * f.stages + k) * f.saved_rows() * kGroup + first % kGroup;
  }

  static Tile<T> Load(const T* rows, int64_t row) {
    Tile<T> tile;
    std::memcpy(&tile, rows + row * kGroup, sizeof tile);
    return tile;
  }

  // Both passes must round the points and the logits alike, since a huge logit's last digit can
  // exceed the range. So neither this nor `AttentionAt` is inlined.
  [[gnu::noinline]] void Advance(int64_t first, int64_t k, const T* rows) {
    if (f.kicked) Gather(f.kicks + k * f.n * d, first, f.n, d, kick.data());
    for (int64_t c = 0; c < d; ++c) {
      Tile<T> drift{}, next = kick[c];
      drift.add(Of(k, kPull, c), Load(rows, c)), drift.add(Of(k, kPush, c), Point(k)[c]);
      next.add(Of(k, kStep, c), drift), next.add(Of(k, kLastStep, c), Drift(k - 1)[c]);
      next.add(Of(k, kKeep, c), Point(k)[c]);
      Drift(k)[c] = drift, Point(k + 1)[c] = next;
    }
  }

  [[gnu::noinline]] void AttentionAt(int64_t k) {
    for (int64_t c = 0; c < d; ++c) {
      EACH_ROW query[c][r] = T(kLog2E) * Of(k, kGain, c) * Point(k)[c][r];
    }
    attention.n = padded, attention.d = d;
    attention.z = z.data(), attention.bias = &biases[k * padded], attention.query = query.data();
  }

  void Denoise(int64_t k, Tile<T>& shift, Tile<T>& inverse) {
    if (IsBlind(k)) {
      for (int64_t c = 0; c < d; ++c) EACH_ROW denoised[c][r] = Splat(mean[c]);
      return;
    }
    AttentionAt(k);
    const auto sum = [&] {
      attention.Shift(shift);
      return attention.Sum(denoised.data());
    };
    // No logit exceeds Σ u²/2σ². That bound is nearly always close enough to keep the sums in
    // range, which saves a pass to find the largest logit.
    EACH_ROW shift[r] = Splat(T(kHeadroom));
    for (int64_t c = 0; c < d; ++c) {
      const T half = Of(k, kGain, c) / Of(k, kCurvature, c) / 2;
      EACH_ROW shift[r] -= half * Point(k)[c][r] * query[c][r];
    }
    EACH_ROW shift[r] = Round<T>(shift[r]);
    Tile<T> total{};
    if (d <= kMostBounded) total = sum();
    const bool in_range = All<T>([&](int r) { return total[r] > T(0x1p-50); }) && !attention.is_far;
    if (!in_range) {
      shift = attention.MinusLargestLogit();
      total = sum();
    }
    EACH_ROW inverse[r] = 1 / total[r];
    for (int64_t c = 0; c < d; ++c) EACH_ROW denoised[c][r] *= inverse[r];
    // The reverse pass multiplies by `inverse`, so its power of two moves into the shift.
    if (in_range) EACH_ROW shift[r] += TakeExponent<T>(inverse[r]);
  }

  void AddToTable(int64_t k, Coefficient which, int64_t c, const Tile<T>& a, const Tile<T>& b) {
    EACH_ROW d_table[f.at(k, which, c)].sum += a[r] * b[r];
  }

  // Takes `d_point` and `d_drift` back by one stage, and gives `g` the denoised point's cotangent.
  void ReverseAdvance(int64_t k, const T* rows) {
    for (int64_t c = 0; c < d; ++c) {
      const Tile<T> d_next = d_point[c];
      Tile<T> d_own = d_drift[c];
      d_own.add(Of(k, kStep, c), d_next);
      AddToTable(k, kKeep, c, d_next, Point(k)[c]);
      AddToTable(k, kStep, c, d_next, Drift(k)[c]);
      AddToTable(k, kLastStep, c, d_next, Drift(k - 1)[c]);
      AddToTable(k, kPull, c, d_own, Load(rows, c));
      AddToTable(k, kPush, c, d_own, Point(k)[c]);
      EACH_ROW {
        d_point[c][r] = Of(k, kKeep, c) * d_next[r] + Of(k, kPush, c) * d_own[r];
        d_drift[c][r] = Of(k, kLastStep, c) * d_next[r];
        g[c][r] = Of(k, kPull, c) * d_own[r];
      }
    }
  }

  // Passes `g` on to `d_point` and the particles.
  void ReverseDenoise(int64_t k, const T* rows) {
    if (IsBlind(k)) {
      for (int64_t c = 0; c < d; ++c) d_mean[c] += SumLanes<T>(SumRows<T>(g[c].row));
      return;
    }
    const Tile<T> inverse = Load(rows, d + 1);
    Tile<T> offset{}, *natural_query = denoised.data();
    for (int64_t c = 0; c < d; ++c) {
      const Tile<T> found = Load(rows, c);
      EACH_ROW g[c][r] *= inverse[r], offset[r] -= g[c][r] * found[r];
      EACH_ROW natural_query[c][r] = Of(k, kGain, c) * Point(k)[c][r];
    }
    AttentionAt(k);
    attention.Shift(Load(rows, d));
    const Tile<T> rounding = attention.Reverse(offset, g.data(), natural_query, d_query.data(),
                                               d_z.data(), &d_biases[k * padded]);
    for (int64_t c = 0; c < d; ++c) {
      // The logits' cotangents sum to 0. Far from the origin, each stage magnifies what is left.
      const Tile<T> found = Load(rows, c);
      EACH_ROW d_query[c][r] -= rounding[r] * found[r];
      AddToTable(k, kGain, c, d_query[c], Point(k)[c]);
      d_point[c].add(Of(k, kGain, c), d_query[c]);
    }
  }

  // Adds up the lanes, and passes the cotangents of the biases and of the mean on.
  void Collect(T* __restrict to_z, T* __restrict to_log_weights, T* __restrict to_table) const {
    for (int64_t i = 0; i < f.table_size(); ++i) to_table[i] = SumLanes<T>(d_table[i].sum);
    for (int64_t j = 0; j < f.n; ++j) {
      to_log_weights[j] = 0;
      for (int64_t c = 0; c < d; ++c) {
        to_z[j * d + c] = SumLanes<T>(d_z[j * d + c].sum) + weights[j] * d_mean[c];
        to_log_weights[j] += weights[j] * z[j * d + c] * d_mean[c];
      }
      for (int64_t k = IsBlind(0); k < f.stages; ++k) {
        const T d_bias = SumLanes<T>(d_biases[k * padded + j].sum);
        to_log_weights[j] += d_bias;
        for (int64_t c = 0; c < d; ++c) {
          const T scaled = d_bias * z[j * d + c];
          to_z[j * d + c] -= Of(k, kCurvature, c) * scaled;
          to_table[f.at(k, kCurvature, c)] -= scaled * z[j * d + c] / 2;
        }
      }
    }
  }

  Flow<T> f;
  Dimension<D> d;
  int64_t padded;
  Attention<T, D> attention;
  std::vector<T> z, biases, weights, mean, d_mean;
  std::vector<Tile<T>> points, drifts, denoised, query, kick, d_point, d_drift, d_query, g;
  std::vector<Partial<T>> d_z, d_biases, d_table;
};
