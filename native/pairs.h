// Sums over all pairs of particles, and their reverse pass. Lanes are one particle of each pair,
// and the other is broadcast. Included once for each instruction set.

// Within EACH_COORDINATE: the columns of a matrix's row c, and those up to its diagonal.
#define EACH_COLUMN PRAGMA(GCC unroll 4) for (int64_t e = 0; e < end; ++e)
#define EACH_LOWER PRAGMA(GCC unroll 4) for (int64_t e = 0; e <= c; ++e)

template <typename T, int D>
class PairSums {
  using V = Vector<T>;
  // As `_MOST_COORDINATES` in dsmc/_resampling/diffusion/narrowing.py.
  static constexpr int kMost = D ? D : 16, kSize = kLanes<T>;

 public:
  explicit PairSums(const Pairs<T>& pairs) : p(pairs) {
    if constexpr (D == 0) d = p.d;
    // The exponential is a multiple of the true one.
    unit = 1 / Exp2OfFraction<T>(V{})[0];
  }

  // `out` gets Σ k δδᵀ and then Σ k, where a pair has the difference δ and counts by k.
  HOT void Forward(T* out) const {
    V total{}, products[kMost][kMost];
    EACH_COORDINATE EACH_LOWER products[c][e] = V{};
    for (int64_t first = 0; first < p.n; first += kSize) {
      V own[kMost], gap[kMost], weight = Load(first, own);
      for (int64_t j = 0; j < std::min(first + kSize, p.n); ++j) {
        const V count = Closeness(own, j, gap) * weight * (Times(first, j) * p.weights[j]);
        total += count;
        EACH_COORDINATE EACH_LOWER products[c][e] += count * gap[c] * gap[e];
      }
    }
    EACH_COORDINATE EACH_LOWER out[c * d + e] = out[e * d + c] = SumLanes<T>(products[c][e]);
    out[d * d] = SumLanes<T>(total);
  }

  // Adds to `d_z` and `d_weights`.
  HOT void Backward(const T* d_out, T* d_z, T* d_weights) const {
    thread_local std::vector<Partial<T>> kept;
    kept.assign(p.n * (d + 1), Partial<T>{});
    Partial<T>* __restrict others = kept.data();
    T form[kMost][kMost];
    const T d_total = d_out[d * d], twice_rate = 2 * p.rate;
    EACH_COORDINATE EACH_LOWER form[c][e] = form[e][c] = d_out[c * d + e] + d_out[e * d + c];
    for (int64_t first = 0; first < p.n; first += kSize) {
      V own[kMost], gap[kMost], slope[kMost], d_own[kMost], d_weight{}, weight = Load(first, own);
      EACH_COORDINATE d_own[c] = V{};
      for (int64_t j = 0; j < std::min(first + kSize, p.n); ++j) {
        const V closeness = Closeness(own, j, gap) * Times(first, j);
        V square{};
        EACH_COORDINATE {
          V sum{};
          EACH_COLUMN sum += form[c][e] * gap[e];
          slope[c] = sum, square += sum * gap[c];
        }
        const V d_count = d_total + T(0.5) * square, d_product = closeness * d_count;
        const V product = weight * p.weights[j], count = closeness * product;
        const V shrink = twice_rate * d_product * product;
        d_weight += d_product * p.weights[j], others[j * (d + 1) + d].sum += d_product * weight;
        EACH_COORDINATE {
          const V d_gap = count * slope[c] - shrink * gap[c];
          d_own[c] += d_gap, others[j * (d + 1) + c].sum -= d_gap;
        }
      }
      for (int64_t i = 0; i < std::min<int64_t>(kSize, p.n - first); ++i) {
        d_weights[first + i] += d_weight[i];
        EACH_COORDINATE d_z[(first + i) * d + c] += d_own[c][i];
      }
    }
    for (int64_t j = 0; j < p.n; ++j) {
      d_weights[j] += SumLanes<T>(others[j * (d + 1) + d].sum);
      EACH_COORDINATE d_z[j * d + c] += SumLanes<T>(others[j * (d + 1) + c].sum);
    }
  }

 private:
  // Returns the weights. Lanes past the last particle get 0.
  INLINE V Load(int64_t first, V* own) const {
    V weight{};
    EACH_COORDINATE own[c] = V{};
    for (int64_t i = 0; i < std::min<int64_t>(kSize, p.n - first); ++i) {
      weight[i] = p.weights[first + i];
      EACH_COORDINATE own[c][i] = p.z[(first + i) * d + c];
    }
    return weight;
  }

  // A pair that spans two vectors is visited once, and stands for both of its orders.
  INLINE T Times(int64_t first, int64_t j) const { return j < first ? 2 * unit : unit; }

  INLINE V Closeness(const V* own, int64_t j, V* gap) const {
    V square{};
    EACH_COORDINATE gap[c] = own[c] - p.z[j * d + c], square += gap[c] * gap[c];
    // Counts of 2⁻⁶⁰ are as good as 0, and would make denormal products, which are slow.
    const V exponent = T(-kLog2E * p.rate) * square;
    return exponent < T(-60) ? V{} : ShiftedExp2<T>::By(V{})(exponent);
  }

  Pairs<T> p;
  Dimension<D> d;
  T unit;
};
