// Elementary functions of vectors, to float32's precision. Included once for each instruction set.

using Floats = Vector<float>;
using Integers = Vector<int32_t>;  // also the result of a comparison

INLINE bool AnyLane(Integers mask) {
  uint64_t halves[kVectorBytes / 8], found = 0;
  std::memcpy(halves, &mask, sizeof mask);
  UNROLL for (uint64_t half : halves) found |= half;
  return found;
}

// The coefficients start from the highest power.
template <int kTerms>
INLINE Floats Polynomial(const float (&coefficients)[kTerms], Floats x) {
  Floats sum = Splat(coefficients[0]);
  UNROLL for (int i = 1; i < kTerms; ++i) sum = sum * x + coefficients[i];
  return sum;
}

INLINE Floats Abs(Floats x) { return (Floats)((Bits<float>)x & 0x7FFFFFFFu); }

INLINE Floats ToFloats(Integers x) { return __builtin_convertvector(x, Floats); }

// It is 0 for whatever an integer cannot hold.
INLINE Integers Truncate(Floats x) {
  return __builtin_convertvector(Abs(x) < 0x1p31f ? x : Floats{}, Integers);
}

INLINE Floats Floor(Floats x) {
  const Floats whole = Abs(x) < 0x1p23f ? ToFloats(Truncate(x)) : x;
  return whole > x ? whole - 1 : whole;
}

INLINE Floats Sqrt(Floats x) {
  float lanes[kLanes<float>];
  std::memcpy(lanes, &x, sizeof x);
  for (float& lane : lanes) lane = __builtin_sqrtf(lane);
  std::memcpy(&x, lanes, sizeof x);
  return x;
}

// (atanh(s) − s) / s³, for |s| up to 0.2.
INLINE Floats AtanhTail(Floats s) {
  return Polynomial({1 / 9.f, 1 / 7.f, 1 / 5.f, 1 / 3.f}, s * s);
}

// Of a positive, finite x.
INLINE Floats Log(Floats x) {
  Floats power = TakeExponent<float>(x);
  power = x > 1.41421356f ? power + 1 : power, x = x > 1.41421356f ? x * 0.5f : x;
  const Floats s = (x - 1) / (x + 1);
  return power * 0.693147181f + 2 * (s + s * s * s * AtanhTail(s));
}

INLINE Floats Log1p(Floats x) {
  const Floats sum = 1 + x;
  return Log(sum) + (x - (sum - 1)) / sum;
}

// Of an x within ±80.
INLINE Floats Exp(Floats x) {
  const Floats rounded = x * 1.44269504f + kRounder<float>, power = rounded - kRounder<float>;
  const Floats rest = x - power * 0.693359375f + power * 2.12194440e-4f;
  const Floats series =
      Polynomial({1 / 5040.f, 1 / 720.f, 1 / 120.f, 1 / 24.f, 1 / 6.f, 0.5f, 1, 1}, rest);
  return series * (Floats)((Bits<float>)rounded << 23);
}

// √2 erf⁻¹(x), by the polynomials of Giles (2012). `rest` is 1 − x².
INLINE Floats NormalQuantile(Floats x, Floats rest) {
  const Floats w = -Log(rest);
  const Floats centre =
      Polynomial({2.81022636e-8f, 3.43273939e-7f, -3.5233877e-6f, -4.39150654e-6f, 2.1858087e-4f,
                  -1.25372503e-3f, -4.17768164e-3f, 0.246640727f, 1.50140941f},
                 w - 2.5f);
  const Floats tail =
      Polynomial({-2.00214257e-4f, 1.00950558e-4f, 1.34934322e-3f, -3.67342844e-3f, 5.73950773e-3f,
                  -7.6224613e-3f, 9.43887047e-3f, 1.00167406f, 2.83297682f},
                 Sqrt(Abs(w)) - 3);
  return 1.41421356f * x * (w < 5 ? centre : tail);
}

// The standard normal numbers that JAX makes of these random bits.
inline void Normals(const uint32_t* bits, int64_t count, float* out) {
  for (int64_t first = 0; first < count; first += kLanes<float>) {
    // A copy of constant size is one instruction.
    const bool whole = first + kLanes<float> <= count;
    Bits<float> word{};
    if (whole) std::memcpy(&word, bits + first, sizeof word);
    if (!whole) std::memcpy(&word, bits + first, (count - first) * sizeof(float));
    const Floats x = 2 * ((Floats)(word >> 9 | 0x3F800000u) - 1) - 0x1.fffffep-1f;
    const Floats z = NormalQuantile(x, (1 - x) * (1 + x));
    if (whole) std::memcpy(out + first, &z, sizeof z);
    if (!whole) std::memcpy(out + first, &z, (count - first) * sizeof(float));
  }
}
