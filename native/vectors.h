// Vectors of kVectorBytes, and their exponential. Included once for each instruction set.

template <typename T>
using Vector [[gnu::vector_size(kVectorBytes)]] = T;

template <typename T>
using Bits = Vector<std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>>;

template <typename T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <typename T>
INLINE Vector<T> Splat(T x) {
  return x - Vector<T>{};  // unlike adding 0, this is no operation at all
}

// Adds the two halves of a vector, until one lane is left.
template <typename T, typename Lanes>
INLINE T SumLanes(Lanes x) {
  if constexpr (sizeof x == 2 * sizeof(T)) {
    return x[0] + x[1];
  } else {
    using Half [[gnu::vector_size(sizeof x / 2)]] = T;
    Half low, high;
    std::memcpy(&low, &x, sizeof low);
    std::memcpy(&high, reinterpret_cast<const char*>(&x) + sizeof low, sizeof high);
    return SumLanes<T>(low + high);
  }
}

// A multiple of 2^f on [-½, ½], which is all that a softmax needs. Its relative error is 3e-6 in
// single precision. It is twice as large at ½ as at -½, so the exponential has no jumps.
template <typename T>
INLINE Vector<T> Exp2OfFraction(Vector<T> f) {
  static constexpr T kSingle[] = {5.86294342, 25.1720420, 72.6189593, 104.771532};
  static constexpr T kDouble[] = {14.434825290303781, 186.81184723811262, 2156.095857205994,
                                  21774.253340594074, 188481.64468096892, 1359607.6588598955,
                                  7845996.90791283,   33958142.48998157,  97982487.53619543,
                                  141358848.86243206};
  constexpr bool single = sizeof(T) == 4;
  constexpr int terms = single ? std::size(kSingle) : std::size(kDouble);
  const T* coefficients = single ? kSingle : kDouble;
  Vector<T> sum = f + coefficients[0];
  UNROLL for (int i = 1; i < terms; ++i) sum = sum * f + coefficients[i];
  return sum;
}

// Adding this rounds to a whole number, and leaves a biased exponent in the low bits.
template <typename T>
constexpr T kRounder = T(1.5) * (uint64_t{1} << (std::numeric_limits<T>::digits - 1)) +
                       (std::numeric_limits<T>::max_exponent - 1);

template <typename T>
INLINE Vector<T> Round(Vector<T> x) {
  return (x + kRounder<T>)-kRounder<T>;
}

// Leaves a positive x in [1, 2), and returns the power of two that it took out.
template <typename T>
INLINE Vector<T> TakeExponent(Vector<T>& x) {
  constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
  const Bits<T> biased = (Bits<T>)x >> kMantissa;
  x = (Vector<T>)((Bits<T>)x - (biased << kMantissa) + (Bits<T>)Splat(T(1)));
  const T zero = kRounder<T> - (std::numeric_limits<T>::max_exponent - 1);
  return (Vector<T>)(biased + (Bits<T>)Splat(zero)) - kRounder<T>;
}

// A multiple of 2^(x + shift), which must not overflow. It is 0 at -inf, and NaN at NaN. The shift
// is a whole number, so adding it is part of the rounding.
template <typename T>
struct ShiftedExp2 {
  Vector<T> rounder, least;

  static ShiftedExp2 By(Vector<T> shift) {
    return {shift + kRounder<T>, T(1 - std::numeric_limits<T>::max_exponent) - shift};
  }

  INLINE Vector<T> operator()(Vector<T> x) const {
    x = least > x ? least : x;
    const Vector<T> rounded = x + rounder;
    const Bits<T> power = (Bits<T>)rounded << (std::numeric_limits<T>::digits - 1);
    return Exp2OfFraction<T>(x - (rounded - rounder)) * (Vector<T>)power;
  }
};
