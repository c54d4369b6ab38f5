// The samplers of dsmc/_distributions/samplers.py, which explains them, with a draw in each lane.
// Included once for each instruction set.

// Each lane's key, and its element's place among those that the key draws.
struct Stream {
  Words first, second, counter;

  template <int kCount>
  INLINE void Uniforms(const Words (&seconds)[kCount], Floats* out) const {
    Words firsts[kCount], x[kCount], y[kCount];
    UNROLL for (int v = 0; v < kCount; ++v) firsts[v] = first, y[v] = counter;
    Encipher<kCount>(firsts, seconds, x, y);
    UNROLL for (int v = 0; v < kCount; ++v) out[v] = (Floats)((x[v] ^ y[v]) >> 9 | 0x3F800000u) - 1;
  }
};

constexpr float kLargeMean = 10;
constexpr uint32_t kMostUniforms = 400;

// Each wanted lane's first accepted proposal, or else NaN. `method.Propose` takes two uniforms.
template <typename Method>
INLINE Floats Rejection(const Stream& stream, Integers wanted, const Method& method) {
  Floats draw = Splat(std::numeric_limits<float>::quiet_NaN());
  const Words subkey = (stream.second ^ 0x85EBCA6Bu) * 0x9E3779BBu;
  for (uint32_t used = 0; used < kMostUniforms && AnyLane(wanted); used += 2) {
    Floats u[2], proposal;
    stream.Uniforms({subkey + used, subkey + (used + 1)}, u);
    const Integers accepted = wanted & method.Propose(u[0], 1 - u[1], proposal);
    draw = accepted ? proposal : draw, wanted &= ~accepted;
  }
  return draw;
}

// P(0) is exp(`log_mass`), and P(k + 1) = P(k) `Growth(k)` / (k + 1).
template <typename Distribution>
INLINE Integers Inversion(const Stream& stream, Integers wanted, Floats log_mass,
                          const Distribution& distribution) {
  Integers draw = {};
  if (!AnyLane(wanted)) return draw;
  Floats u, mass = Exp(wanted ? log_mass : Floats{});
  stream.Uniforms({stream.second}, &u);
  for (float k = 0; k < 32 && AnyLane(wanted); ++k) {
    u -= mass, mass = mass * distribution.Growth(k) * (1 / (k + 1));
    wanted &= (u >= 0) & (mass > 0x1p-27f);
    draw -= wanted;
  }
  return draw;
}

// x log(x / μ) + μ − x, where `excess` is x − μ.
INLINE Floats Deviance(Floats x, Floats excess, Floats log_ratio) {
  const Floats v = excess / (2 * x - excess);
  return Abs(v) < 0.2f ? excess * v + 2 * x * v * v * v * AtanhTail(v) : x * log_ratio - excess;
}

// Minus the log-probability of the whole number x under a Poisson distribution.
INLINE Floats Surprise(Floats x, Floats excess, Floats log_mean) {
  const Floats log_x = Log(x), inverse = 1 / x;
  Floats stirling = Polynomial({1 / 1260.f, -1 / 360.f, 1 / 12.f}, inverse * inverse) * inverse;
  stirling = x > 2 ? stirling : 0.120782238f - 0.0397207708f * x;  // exact at 1 and 2
  const Floats surprise = 0.918938533f + log_x / 2 + stirling;
  return x > 0 ? surprise + Deviance(x, excess, log_x - log_mean) : -excess;
}

// Hörmann's hat over a distribution, whose `LogMass` need only be right up to a constant.
template <typename Distribution>
struct Hat {
  Distribution distribution;
  Floats base, centre, a, b, log_height, most;

  INLINE Integers Propose(Floats u, Floats v, Floats& offset) const {
    const Floats inverse = 1 / (0.5f - Abs(u - 0.5f));
    offset = Floor((2 * a * inverse + b) * (u - 0.5f) + centre);
    const Floats k = base + offset, level = Log(v / (a * inverse * inverse + b));
    return (k >= 0) & (k <= most) & (level <= distribution.LogMass(k) - log_height);
  }

  INLINE Integers Draw(const Stream& stream, Integers wanted) const {
    const Floats offset = Rejection(stream, wanted, *this);
    return offset == offset ? (Integers)((Words)Truncate(base) + (Words)Truncate(offset)) : -1;
  }
};

struct Poisson {
  Floats rate, log_rate;

  INLINE Floats Growth(float) const { return rate; }

  INLINE Floats LogMass(Floats k) const { return -Surprise(k, k - rate, log_rate); }

  INLINE static Integers Draw(const Stream& stream, Floats rate) {
    const Integers valid = (rate >= 0) & (rate < 0.999f * 0x1p31f);
    const Integers large = valid & (rate >= kLargeMean);
    Integers draw = Inversion(stream, valid & ~large, -rate, Poisson{rate, {}});
    if (AnyLane(large)) {
      const Floats b = 0.931f + 2.53f * Sqrt(Abs(rate)), base = Floor(rate);
      const Floats a = 0.02483f * b - 0.059f, log_height = Log(1.1239f + 1.1328f / (b - 3.4f));
      const Hat<Poisson> hat{{rate, Log(rate)}, base,          rate - base + 0.43f, a, b,
                             log_height,        Splat(0x1p32f)};
      draw = large ? hat.Draw(stream, large) : draw;
    }
    return valid ? draw : -1;
  }
};

struct Binomial {
  Floats n, odds, mean, log_mean, log_rest;

  INLINE Floats Growth(float k) const { return (n - k) * odds; }

  INLINE Floats LogMass(Floats k) const {
    return -Surprise(k, k - mean, log_mean) - Surprise(n - k, mean - k, log_rest);
  }

  INLINE static Integers Draw(const Stream& stream, Integers count, Floats given, Floats q) {
    const Integers valid = (count >= 0) & (given >= 0) & (q >= 0), flipped = given > q;
    const Floats n = ToFloats(count), p = flipped ? q : given, mean = n * p, odds = p / (1 - p);
    const Integers large = valid & (mean >= kLargeMean);
    Integers draw = Inversion(stream, valid & ~large, n * Log1p(-p), Binomial{n, odds, {}, {}, {}});
    if (AnyLane(large)) {
      const Binomial binomial{n, odds, mean, Log(mean), Log(n - mean)};
      const Floats std = Sqrt(Abs(mean * (1 - p))), b = 1.15f + 2.53f * std, base = Floor(mean);
      const Floats a = 0.0248f * b + 0.01f * p - 0.0873f;
      const Floats log_height = Log((2.83f + 5.1f / b) * std) + binomial.LogMass(Floor(mean + p));
      const Hat<Binomial> hat{binomial, base, mean - base + 0.5f, a, b, log_height, n};
      draw = large ? hat.Draw(stream, large) : draw;
    }
    return valid ? (flipped ? (Integers)((Words)count - (Words)draw) : draw) : -1;
  }
};

struct Gamma {
  Floats d, scale;

  INLINE Integers Propose(Floats u, Floats v, Floats& draw) const {
    const Floats z = NormalQuantile(2 * u - 1, 4 * u * (1 - u)), w = z * scale,
                 growth = w * (3 + w * (3 + w));
    const Floats log_ratio = z * z / 2 - Deviance(d, -d * growth, -3 * Log1p(w));
    draw = d + d * growth;
    return (u > 0) & (w > -1) & ((Log(v) < log_ratio) | (d > 0x1p46f));
  }

  INLINE static Floats Draw(const Stream& stream, Floats d) {
    return Rejection(stream, d > 0, Gamma{d, 1 / (3 * Sqrt(d))});
  }
};

template <typename T>
INLINE Vector<T> Load(const T* from, int size) {
  Vector<T> lanes = {};
  size == kLanes<T> ? std::memcpy(&lanes, from, sizeof lanes)
                    : std::memcpy(&lanes, from, size * sizeof(T));
  return lanes;
}

template <typename T>
INLINE void Store(Vector<T> lanes, int size, T* to) {
  size == kLanes<T> ? std::memcpy(to, &lanes, sizeof lanes)
                    : std::memcpy(to, &lanes, size * sizeof(T));
}

// Draws the elements from `begin` to `end`. Each key serves `each` of them in turn.
template <typename Sampler, typename Out, typename... Given>
void Draw(const uint32_t* keys, int64_t each, int64_t begin, int64_t end, Out* out,
          const Given*... given) {
  constexpr int kWidth = kLanes<float>;
  int64_t key = begin / each, place = begin % each;
  for (int64_t first = begin; first < end; first += kWidth) {
    const int size = std::min<int64_t>(kWidth, end - first);
    uint32_t words[3][kWidth] = {};
    if (each == 1 && size == kWidth) {  // a key for each particle, as a filter has
      for (int i = 0; i < kWidth; ++i) {
        words[0][i] = keys[2 * (key + i)], words[1][i] = keys[2 * (key + i) + 1];
      }
      key += kWidth;
    } else {
      for (int i = 0; i < size; ++i) {
        words[0][i] = keys[2 * key], words[1][i] = keys[2 * key + 1], words[2][i] = place;
        if (++place == each) place = 0, ++key;
      }
    }
    const Stream stream{Load(words[0], kWidth), Load(words[1], kWidth), Load(words[2], kWidth)};
    Store<Out>(Sampler::Draw(stream, Load(given + first, size)...), size, out + first);
  }
}

// How fast the quantile x of a gamma distribution moves with its concentration a, from 1 to 100.
// It is an integral over the tail beyond x, on the side where log t − ψ(a), which is `excess` at x,
// keeps its sign. So nothing cancels, and ten Gauss–Legendre nodes give five digits.
INLINE Floats GammaSlope(Floats a, Floats x, Floats excess) {
  constexpr float kNodes[] = {0.013046736f, 0.067468317f, 0.160295216f, 0.283302303f, 0.425562831f};
  constexpr float kWeights[] = {0.033335672f, 0.074725675f, 0.109543181f, 0.13463336f,
                                0.147762112f};
  // With t = x exp(s), the integral ends where the density has fallen by exp(14).
  const Floats reach = 14 + 5 * Sqrt(x), guess = excess > 0 ? Log(1 + reach / x) : -reach / a;
  const Floats far = x * Exp(guess), end = guess - (far - x - a * guess - 14) / (far - a);
  Floats sum = {};
  for (int i = 0; i < 10; ++i) {
    const Floats s = end * (i < 5 ? kNodes[i] : 1 - kNodes[i - 5]);
    sum += kWeights[i % 5] * (excess + s) * Exp(a * s - x * (Exp(s) - 1));
  }
  return x > 0 ? x * end * sum : Floats{};
}

inline void GammaSlopes(const float* a, const float* x, const float* excess, int64_t count,
                        float* out) {
  for (int64_t i = 0; i < count; i += kLanes<float>) {
    const int size = std::min<int64_t>(kLanes<float>, count - i);
    Store<float>(GammaSlope(Load(a + i, size), Load(x + i, size), Load(excess + i, size)), size,
                 out + i);
  }
}
