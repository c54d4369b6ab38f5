// `_shape` in dsmc/_numerics/frames.py, which names the constants. Included once for each
// instruction set.

template <typename T>
class ShapeFinder {
  using V = Vector<T>;

 public:
  explicit ShapeFinder(const Whitened<T>& sample) : p(sample), k(p.k), z(p.d + 2, p.n) {
    for (int64_t c = 0; c < p.d; ++c) z.Load(c, p.z + c * p.n, p.n);
    z.Load(p.d, p.weights, p.n);
    weights = z[p.d], u = z[p.d + 1];
    alone = Mean([&](int64_t v) { return weights[v]; });
  }

  void Find(int64_t r, T* leading, T* roughness, T* moments) {
    if (k == 1) leading[0] = 1;
    if (k > 1) ChooseDirections(r, leading);
    const int64_t size = 1 + r + r * (r + 1) / 2;
    Rows<T> values(size, p.n);
    for (int64_t i = 0; i < r; ++i) {
      z.Combine(leading + i * k, k, values[1 + i]);
      roughness[i] = Roughness(values[1 + i]);
    }
    for (int64_t c = k; c < p.d; ++c) roughness[r + c - k] = Roughness(z[c]);

    T* roots = reinterpret_cast<T*>(values[0]);
    for (int64_t i = 0; i < p.n; ++i) roots[i] = std::sqrt(p.weights[i]);
    for (int64_t i = 1, row = 1 + 2 * r; i <= r; ++i) {
      EACH_VECTOR(z) values[r + i][v] = (values[i][v] * values[i][v] - 1) * T(std::sqrt(0.5));
      for (int64_t j = i + 1; j <= r; ++j, ++row) {
        EACH_VECTOR(z) values[row][v] = values[i][v] * values[j][v];
      }
    }
    for (int64_t i = 1; i < size; ++i) EACH_VECTOR(z) values[i][v] *= values[0][v];
    std::vector<double> gram(size * size);
    values.AddGram(size, gram.data());
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j <= i; ++j)
        moments[i * size + j] = moments[j * size + i] = gram[i * size + j];
    }
  }

 private:
  template <typename Term>
  INLINE T Mean(Term term) const {
    V sum{};
    EACH_VECTOR(z) sum += weights[v] * term(v);
    return SumLanes<T>(sum);
  }

  T Dot(const T* a, const T* b) const { return std::inner_product(a, a + k, b, T{}); }

  HOT T Roughness(const V* row) const {
    if (!(Mean([&](int64_t v) { return row[v] * row[v]; }) > T(0.01))) return 0;
    const T width = std::clamp(20 * alone, T(0.02), T(0.5));
    V all[512 / kLanes<T>] = {}, squares{};
    T* masses = reinterpret_cast<T*>(all);
    EACH_VECTOR(z) {
      // The low bits of the sum are the floor, whatever its size.
      const V x = row[v] / width, nearest = Round<T>(x);
      const auto bins = (Bits<T>)((nearest > x ? nearest - 1 : nearest) + kRounder<T>)&511;
      UNROLL for (int i = 0; i < kLanes<T>; ++i) masses[bins[i]] += weights[v][i];
    }
    for (const V& mass : all) squares += mass * mass;
    const T paired = (SumLanes<T>(squares) - alone) / (1 - alone + T(1e-5));
    return std::max(paired, T{}) / width * T(3.5449077018110318);
  }

  HOT void Pursue(T* row) {
    for (int turn = 0; turn < 6; ++turn) {
      z.Combine(row, k, u);
      const T skewness = Mean([&](int64_t v) { return u[v] * u[v] * u[v]; });
      const T kurtosis = Mean([&](int64_t v) { return (u[v] * u[v] - 6) * u[v] * u[v] + 3; });
      EACH_VECTOR(z) u[v] = 3 * skewness * (u[v] * u[v] - 1) + kurtosis * (u[v] * u[v] - 3) * u[v];
      for (int64_t c = 0; c < k; ++c) row[c] = Mean([&](int64_t v) { return u[v] * z[c][v]; });
      const T scale = 1 / std::sqrt(Dot(row, row) + T(1e-10));
      for (int64_t c = 0; c < k; ++c) row[c] *= scale;
    }
  }

  void ChooseDirections(int64_t r, T* best) {
    const int64_t pursued = std::min<int64_t>(2 * k, 16), count = 2 * k + pursued;
    std::vector<T> left(count * k), roughness(count);
    std::copy_n(p.colour, k * k, left.begin());
    for (int64_t c = 0; c < k; ++c) left[(k + c) * k + c] = 1;
    std::copy_n(&left[(2 * k - pursued) * k], pursued * k, &left[2 * k * k]);
    for (int64_t i = 0; i < count; ++i) {
      if (i >= 2 * k) Pursue(&left[i * k]);
      z.Combine(&left[i * k], k, u);
      roughness[i] = Roughness(u) + T(0.01);
    }
    for (; r > 0; --r, best += k) {
      T most = -2, *chosen = left.data();
      for (int64_t i = 0; i < count; ++i) {
        const T share = Dot(&left[i * k], &left[i * k]);
        const T score = share > T(0.3) / k ? roughness[i] * share : -1;
        if (score > most) most = score, chosen = &left[i * k];
      }
      const T scale = 1 / std::sqrt(Dot(chosen, chosen));
      for (int64_t c = 0; c < k; ++c) best[c] = chosen[c] * scale;
      for (int64_t i = 0; i < count; ++i) {
        const T along = Dot(&left[i * k], best);
        for (int64_t c = 0; c < k; ++c) left[i * k + c] -= along * best[c];
      }
    }
  }

  const Whitened<T> p;
  const int64_t k;
  // Below the coordinates are the weights, and a spare row.
  Rows<T> z;
  V *weights, *u;
  T alone;
};
