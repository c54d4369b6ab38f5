// One evaluation of the denoiser, and its reverse pass, on a tile of points. Lanes are points,
// and particles are broadcast. Logits are in base 2. Included once for each instruction set.

// A tile is this many vectors, and meets this many particles at a time.
constexpr int kRows = 2, kBatch = 4;
constexpr double kLog2E = 1.4426950408889634;

#define EACH_ROW UNROLL for (int r = 0; r < kRows; ++r)
#define EACH_PARTICLE UNROLL for (int j = 0; j < kBatch; ++j)
#define EACH_PAIR EACH_PARTICLE EACH_ROW
#define EACH_COORDINATE PRAGMA(GCC unroll 4) for (int64_t c = 0, end = d; c < end; ++c)

// One number for each point of a tile.
template <typename T>
struct alignas(kVectorBytes) Tile {
  Vector<T> row[kRows];
  static constexpr int kSize = kRows * kLanes<T>;

  Vector<T>& operator[](int r) { return row[r]; }
  const Vector<T>& operator[](int r) const { return row[r]; }
  T lane(int i) const { return row[i / kLanes<T>][i % kLanes<T>]; }
  void set_lane(int i, T x) { row[i / kLanes<T>][i % kLanes<T>] = x; }
  void add(T factor, const Tile& x) { EACH_ROW row[r] += factor * x[r]; }
};

// From a matrix with a row for each of n points. Lanes past the last point get 0.
template <typename T>
void Gather(const T* matrix, int64_t first, int64_t n, int64_t d, Tile<T>* tiles) {
  std::fill_n(tiles, d, Tile<T>{});
  for (int64_t i = 0; i < std::min<int64_t>(Tile<T>::kSize, n - first); ++i) {
    for (int64_t c = 0; c < d; ++c) tiles[c].set_lane(i, matrix[(first + i) * d + c]);
  }
}

template <typename T>
void Scatter(const Tile<T>* tiles, int64_t first, int64_t n, int64_t d, T* matrix) {
  for (int64_t i = 0; i < std::min<int64_t>(Tile<T>::kSize, n - first); ++i) {
    for (int64_t c = 0; c < d; ++c) matrix[(first + i) * d + c] = tiles[c].lane(i);
  }
}

template <typename T>
INLINE Vector<T> SumRows(const Vector<T>* rows) {
  Vector<T> sum = rows[0];
  UNROLL for (int r = 1; r < kRows; ++r) sum += rows[r];
  return sum;
}

// Whether a comparison holds in every lane of every row.
template <typename T, typename Compare>
INLINE bool All(Compare compare) {
  auto holds = compare(0);
  UNROLL for (int r = 1; r < kRows; ++r) holds &= compare(r);
  return SumLanes<T>(holds ? Vector<T>{} : Splat(T(1))) == 0;
}

// A particle's derivative, with a lane for each point that has added to it.
template <typename T>
struct alignas(kVectorBytes) Partial {
  Vector<T> sum;
};

// A constant, unless D is 0.
template <int D>
using Dimension = std::conditional_t<D == 0, int64_t, std::integral_constant<int64_t, D>>;

template <typename T, int D>
struct Attention {
  using V = Vector<T>;
  Dimension<D> d;
  int64_t n;  // n is padded to whole batches, with biases of -inf
  const T *z, *bias;
  const Tile<T>* query;
  // Attention is a multiple of 2^(logit + shift). Adding the shift is free if it is a small whole
  // number, as it is but for points that are far from every particle.
  Tile<T> shift;
  bool is_far;
  ShiftedExp2<T> exp2[kRows];

  void Shift(const Tile<T>& by) {
    shift = by;
    is_far =
        !All<T>([&](int r) { return (by[r] == Round<T>(by[r])) & (by[r] * by[r] < T(0x1p28)); });
    EACH_ROW exp2[r] = ShiftedExp2<T>::By(is_far ? V{} : by[r]);
  }

  INLINE void Logits(int64_t first, V (&logits)[kBatch][kRows]) const {
    EACH_PAIR logits[j][r] = Splat(bias[first + j]);
    EACH_COORDINATE EACH_PAIR logits[j][r] += query[c][r] * z[(first + j) * d + c];
  }

  INLINE void Shares(int64_t first, V (&p)[kBatch][kRows]) const {
    Logits(first, p);
    if (__builtin_expect(is_far, 0)) EACH_PAIR p[j][r] += shift[r];
    EACH_PAIR p[j][r] = exp2[r](p[j][r]);
  }

  Tile<T> MinusLargestLogit() const {
    Tile<T> top;
    EACH_ROW top[r] = Splat(-std::numeric_limits<T>::infinity());
    for (int64_t first = 0; first < n; first += kBatch) {
      V logits[kBatch][kRows];
      Logits(first, logits);
      EACH_PAIR top[r] = logits[j][r] > top[r] ? logits[j][r] : top[r];
    }
    EACH_ROW top[r] = -top[r];
    return top;
  }

  // Returns Σp. `sums` gets Σpz.
  HOT Tile<T> Sum(Tile<T>* __restrict sums) const {
    std::fill(sums, sums + d, Tile<T>{});
    Tile<T> total{};
    for (int64_t first = 0; first < n; first += kBatch) {
      V p[kBatch][kRows];
      Shares(first, p);
      EACH_PAIR total[r] += p[j][r];
      EACH_COORDINATE EACH_PAIR sums[c][r] += p[j][r] * z[(first + j) * d + c];
    }
    return total;
  }

  // `g` is the cotangent of `sums`, and `offset` that of Σp. Adds to the cotangents of the bias,
  // and of z but for its part in the bias. All are for logits in base e. Returns the sum of the
  // logits' cotangents.
  HOT Tile<T> Reverse(const Tile<T> offset, const Tile<T>* __restrict g,
                      const Tile<T>* __restrict natural_query, Tile<T>* __restrict d_query,
                      Partial<T>* __restrict d_z, Partial<T>* __restrict d_bias) const {
    std::fill(d_query, d_query + d, Tile<T>{});
    Tile<T> total{};
    for (int64_t first = 0; first < n; first += kBatch, d_z += kBatch * d) {
      V p[kBatch][kRows], d_logit[kBatch][kRows];
      Shares(first, p);
      EACH_PAIR d_logit[j][r] = offset[r];
      EACH_COORDINATE EACH_PAIR d_logit[j][r] += g[c][r] * z[(first + j) * d + c];
      EACH_PAIR d_logit[j][r] *= p[j][r], total[r] += d_logit[j][r];
      EACH_COORDINATE EACH_PARTICLE {
        const T x = z[(first + j) * d + c];
        V sum = d_z[j * d + c].sum;
        EACH_ROW {
          d_query[c][r] += d_logit[j][r] * x;
          sum += d_logit[j][r] * natural_query[c][r];
          sum += p[j][r] * g[c][r];
        }
        d_z[j * d + c].sum = sum;
      }
      EACH_PARTICLE d_bias[first + j].sum += SumRows<T>(d_logit[j]);
    }
    return total;
  }
};
