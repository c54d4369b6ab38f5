// Vectors of kVectorBytes, and their exponential. Included once for each instruction set.

template <typename T>
using Vector [[gnu::vector_size(kVectorBytes)]] = T;

template <typename T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <typename T>
[[gnu::always_inline]] inline Vector<T> Splat(T x) {
  return x - Vector<T>{};  // unlike adding 0, this is no operation at all
}

template <typename T>
inline T SumLanes(Vector<T> x) {
  T lanes[kLanes<T>];
  std::memcpy(lanes, &x, sizeof x);
  UNROLL for (int half = kLanes<T> / 2; half > 0; half /= 2) {
    UNROLL for (int i = 0; i < half; ++i) lanes[i] += lanes[i + half];
  }
  return lanes[0];
}

// 2^f on [0, 1], to within rounding. These interpolate at Chebyshev's extreme points, so they are
// exact at both ends and the exponential has no jumps.
template <typename T>
[[gnu::always_inline]] inline Vector<T> Exp2OfFraction(Vector<T> f) {
  constexpr T kSingle[] = {0.00189510729, 0.00895988811, 0.0558360204, 0.240157735, 0.693151249, 1};
  constexpr T kDouble[] = {1.0004421893313458e-08, 9.438997269392289e-08, 1.3316399110171276e-06, 1.5244356871203494e-05, 0.0001540396856542545, 0.0013333543767631926, 0.009618129392055964, 0.05550410863376317, 0.24022650696066467, 0.693147180559922, 1.0};
  constexpr bool single = sizeof(T) == 4;
  constexpr int terms = single ? std::size(kSingle) : std::size(kDouble);
  Vector<T> sum = Splat(single ? kSingle[0] : kDouble[0]);
  UNROLL for (int i = 1; i < terms; ++i) sum = sum * f + (single ? kSingle : kDouble)[i];
  return sum;
}

// 2^x. It is 0 at -inf, huge beyond the type's range, and NaN at NaN.
template <typename T>
[[gnu::always_inline]] inline Vector<T> Exp2(Vector<T> x) {
#ifdef DSMC_AVX512
  constexpr int kDown = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;
  if constexpr (sizeof(T) == 4) {
    return _mm512_maskz_scalef_ps(0xFFFF, Exp2OfFraction<T>(_mm512_reduce_ps(x, kDown)), x);
  } else {
    return _mm512_maskz_scalef_pd(0xFF, Exp2OfFraction<T>(_mm512_reduce_pd(x, kDown)), x);
  }
#else
  using Bits = Vector<std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>>;
  constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
  constexpr T kBias = std::numeric_limits<T>::max_exponent - 1;
  // Adding this rounds to a whole number, and leaves a biased exponent in the low bits.
  constexpr T kRounder = T(1.5) * (uint64_t{1} << kMantissa) + kBias;
  constexpr T kLeast = T(0.25) - kBias;  // whose exponent field is 0
  x = x < kLeast ? Splat(kLeast) : x;
  x = x > kBias ? Splat(kBias) : x;
  const Vector<T> rounded = (x - T(0.5)) + kRounder;
  return Exp2OfFraction<T>(x - (rounded - kRounder)) * (Vector<T>)((Bits)rounded << kMantissa);
#endif
}
