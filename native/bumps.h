// The reverse pass of `fit_features` in dsmc/_numerics/features.py, which names the constants.
// Included once for each instruction set.

template <typename T>
class FeatureFit {
  using V = Vector<T>;
  // The features of this many particles stay in a core's cache.
  static constexpr int64_t kTile = 512;

 public:
  explicit FeatureFit(const Fit<T>& fit)
      : p(fit),
        d(p.d),
        r(p.r),
        first_bump(1 + d + (d <= 8 ? d * (d + 1) / 2 : d)),
        f(first_bump + p.bumps),
        values(f + 1 + r, std::min(p.n, kTile)),
        u(d + 3, std::min(p.n, kTile)) {
    for (int64_t i = 0; i < d; ++i) {
      for (int64_t j = i; j < (d <= 8 ? d : i + 1); ++j) pairs.push_back({i, j});
    }
    PlaceBumps();
  }

  // From the cotangents of 1 + r rows of results, to those of 1 + 2r rows of changes.
  void Backward(const T* d_out, T* d_changes) {
    const int64_t n = p.n, size = f + 1 + r;
    std::vector<double> gram(size * size), totals(1 + r);
    V *unroot = u[d], *out = u[d + 1], *inward = u[d + 2];
    for (int64_t first = 0; first < n; first += kTile) {
      Evaluate(first);
      for (int64_t q = 0; q <= r; ++q) {
        V total{}, *row = values[f + q];
        values.Load(f + q, d_out + q * n + first, std::min(kTile, n - first));
        EACH_VECTOR(u) total += row[v], row[v] *= unroot[v];
        totals[q] += SumLanes<T>(total);
      }
      values.AddGram(size, gram.data());
    }

    const std::vector<T> fits = Solve(gram), slopes = Slopes(fits.data());
    for (int64_t q = 0; q <= r; ++q) {
      for (int64_t j = 0; j < f; ++j) totals[q] -= fits[q * f + j] * gram[j * size];
    }
    // Backwards, since the last tile's features are still at hand.
    for (int64_t first = (n - 1) / kTile * kTile; first >= 0; first -= kTile) {
      if (first + kTile < n) Evaluate(first);
      const auto store = [&](int64_t row) {
        std::memcpy(d_changes + row * n + first, out, std::min(kTile, n - first) * sizeof(T));
      };
      for (int64_t q = 0; q <= r; ++q) {
        values.Combine(&fits[q * f], f, out);
        EACH_VECTOR(u) out[v] = out[v] * unroot[v] + T(totals[q]);
        store(q ? r + q : 0);
      }
      values.Combine(&slopes[r * f], f, inward);
      for (int64_t c = 0; c < r; ++c) {
        const T square = p.stretch[c] * p.stretch[c];
        values.Combine(&slopes[c * f], f, out);
        EACH_VECTOR(u) out[v] = (out[v] - square * u[c][v] * inward[v]) * unroot[v];
        store(1 + c);
      }
    }
  }

 private:
  void PlaceBumps() {
    const int64_t m = p.m;
    Rows<T> points(d + 2, m);
    for (int64_t c = 0; c < d; ++c) points.Load(c, p.points + c * m, m);
    V *least = points[d], *own = points[d + 1];
    // The padding is nearer than any distance, so it is never chosen and never counted.
    T* each = reinterpret_cast<T*>(least);
    EACH_VECTOR(points) least[v] = Splat(T(-1));
    std::fill_n(each, m, std::numeric_limits<T>::infinity());
    std::vector<int64_t> starts(p.bumps + 1);
    for (int64_t b = 0; b < p.bumps; ++b) {
      Distances(points, starts[b]);
      V most{};
      EACH_VECTOR(points) {
        least[v] = own[v] < least[v] ? own[v] : least[v];
        most = least[v] > most ? least[v] : most;
      }
      T farthest = 0;
      UNROLL for (int i = 0; i < kLanes<T>; ++i) farthest = std::max(farthest, most[i]);
      starts[b + 1] = std::find(each, each + m - 1, farthest) - each;
    }
    for (int64_t b = 0; b < p.bumps; ++b) {
      Distances(points, starts[b]);
      V count{};
      EACH_VECTOR(points) count += own[v] = own[v] <= least[v] ? Splat(T(1)) : V{};
      for (int64_t c = 0; c < d; ++c) {
        V sum{};
        EACH_VECTOR(points) sum += own[v] * points[c][v];
        landmarks.push_back(SumLanes<T>(sum) / std::max(SumLanes<T>(count), T(1)));
      }
    }
    for (int64_t b = 0; b < p.bumps; ++b) {
      T gap = std::numeric_limits<T>::infinity(), length = 0;
      for (int64_t other = 0; other < p.bumps; ++other) {
        T square = 0;
        for (int64_t c = 0; c < d; ++c) {
          const T apart = landmarks[b * d + c] - landmarks[other * d + c];
          square += apart * apart;
        }
        if (other != b) gap = std::min(gap, square);
      }
      for (int64_t c = 0; c < d; ++c) length += landmarks[b * d + c] * landmarks[b * d + c];
      precisions.push_back(1 / (4 * gap + T(1e-5) * (10 + length)));
    }
  }

  // The last row gets each point's squared distance from one of them. Ties must round alike, so
  // there is one copy of this code.
  HOT void Distances(Rows<T>& points, int64_t from) const {
    EACH_VECTOR(points) {
      V sum{};
      for (int64_t c = 0; c < d; ++c) {
        const V gap = points[c][v] - p.points[c * p.m + from];
        sum += gap * gap;
      }
      points[d + 1][v] = sum;
    }
  }

  // A tile's features, each times the root of its particle's measure.
  HOT void Evaluate(int64_t first) {
    const int64_t count = std::min(kTile, p.n - first);
    for (int64_t c = 0; c < d; ++c) u.Load(c, p.u + c * p.n + first, count);
    values.Load(0, p.roots + first, count);
    V* __restrict root = values[0], * __restrict depth = u[d + 1];
    EACH_VECTOR(u) u[d][v] = root[v] > 0 ? 1 / root[v] : V{};
    for (int64_t c = 0; c < d; ++c) EACH_VECTOR(u) values[1 + c][v] = u[c][v] * root[v];
    int64_t row = 1 + d;
    for (const auto [i, j] : pairs) {
      V* __restrict product = values[row++];
      EACH_VECTOR(u) product[v] = (u[i][v] * u[j][v] - T(i == j)) * root[v];
    }
    const T unit = 1 / Exp2OfFraction<T>(V{})[0], deepest = T(-25 * kLog2E);
    for (int64_t b = 0; b < p.bumps; ++b) {
      EACH_VECTOR(u) depth[v] = V{};
      for (int64_t c = 0; c < d; ++c) {
        const T stretch = p.stretch[c], centre = landmarks[b * d + c];
        const V* x = u[c];
        EACH_VECTOR(u) depth[v] += (stretch * x[v] - centre) * (stretch * x[v] - centre);
      }
      const T rate = T(-kLog2E / 2) * precisions[b];
      V* __restrict bump = values[row++];
      EACH_VECTOR(u) {
        const V exponent = rate * depth[v] < deepest ? Splat(deepest) : rate * depth[v];
        bump[v] = ShiftedExp2<T>::By(V{})(exponent) * (unit * root[v]);
      }
    }
  }

  // The coefficients of each fit, from the lower triangle that `Backward` summed.
  std::vector<T> Solve(const std::vector<double>& gram) const {
    const int64_t size = f + 1 + r;
    const double ridge = p.ridges[0], bump_ridge = p.ridges[1], floor = p.ridges[2];
    std::vector<double> scale(f), factor(f * f), pivots(f), x(f), again(f);
    for (int64_t i = 0; i < f; ++i) scale[i] = 1 / std::sqrt(gram[i * size + i] + floor);
    // L D Lᵀ, which unlike Cholesky's factor survives a pivot that rounding has made negative.
    for (int64_t i = 0; i < f; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        double rest = gram[i * size + j] * scale[i] * scale[j];
        for (int64_t e = 0; e < j; ++e) rest -= x[e] * factor[j * f + e];
        if (j == i) pivots[i] = rest + ridge + (i >= first_bump ? bump_ridge : 0);
        x[j] = rest, factor[i * f + j] = rest / pivots[j];
      }
    }
    const auto divide = [&](std::vector<double>& b) {
      for (int64_t i = 0; i < f; ++i) {
        for (int64_t e = 0; e < i; ++e) b[i] -= factor[i * f + e] * b[e];
      }
      for (int64_t i = 0; i < f; ++i) b[i] /= pivots[i];
      for (int64_t i = f - 1; i > 0; --i) {
        for (int64_t e = 0; e < i; ++e) b[e] -= factor[i * f + e] * b[i];
      }
    };
    std::vector<T> fits;
    for (int64_t q = 0; q <= r; ++q) {
      for (int64_t i = 0; i < f; ++i) x[i] = scale[i] * gram[(f + q) * size + i];
      divide(x), again = x, divide(again);
      // The twin's refinement, whose residual is the ridge times the first solution.
      for (int64_t i = 0; i < f; ++i) fits.push_back(scale[i] * (x[i] + ridge * again[i]));
    }
    return fits;
  }

  // The coefficients of a fit's slope along each of r coordinates. A bump's slope also has a part
  // proportional to the coordinate, whose coefficients come last.
  std::vector<T> Slopes(const T* fit) const {
    std::vector<T> slopes((r + 1) * f);
    for (int64_t c = 0; c < r; ++c) slopes[c * f] = fit[1 + c];
    const T* next = fit + 1 + d;
    for (const auto [i, j] : pairs) {
      if (i < r) slopes[i * f + 1 + j] += *next;
      if (j < r) slopes[j * f + 1 + i] += *next;
      ++next;
    }
    for (int64_t b = 0; b < p.bumps; ++b) {
      const T pull = slopes[r * f + first_bump + b] = next[b] * precisions[b];
      for (int64_t c = 0; c < r; ++c) {
        slopes[c * f + first_bump + b] = pull * p.stretch[c] * landmarks[b * d + c];
      }
    }
    return slopes;
  }

  const Fit<T> p;
  const int64_t d, r, first_bump, f;
  // Below the features are the cotangents. Below the coordinates are 1 / root, and two spare rows.
  Rows<T> values, u;
  std::vector<std::array<int64_t, 2>> pairs;
  std::vector<T> landmarks, precisions;
};
