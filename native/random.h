// Random bits and permutations. Included once for each instruction set.

using Words = Vector<uint32_t>;

// Threefry-2x32 with 20 rounds (Salmon and others, 2011), on the blocks (0, y) under the keys
// (first, second). It takes several vectors at once, since one alone would wait on itself.
template <int kChains>
INLINE void Encipher(const Words* first, const Words* second, Words* x, Words* y) {
  constexpr int kRotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
  Words schedule[3][kChains];
  UNROLL for (int v = 0; v < kChains; ++v) {
    x[v] = schedule[0][v] = first[v], y[v] += schedule[1][v] = second[v];
    schedule[2][v] = first[v] ^ second[v] ^ 0x1BD11BDAu;
  }
  UNROLL for (uint32_t round = 0; round < 20; ++round) {
    const uint32_t bits = kRotations[round % 8], group = round / 4 + 1;
    UNROLL for (int v = 0; v < kChains; ++v) {
      x[v] += y[v];
      y[v] = x[v] ^ (y[v] << bits | y[v] >> (32 - bits));
      if (round % 4 < 3) continue;
      x[v] += schedule[group % 3][v];
      y[v] += schedule[(group + 1) % 3][v] + group;
    }
  }
}

// Each key enciphers the `count` blocks (0, first), (0, first + 1), … Lanes run over all the
// blocks of all the keys.
inline void Threefry(const uint32_t* keys, const uint32_t* firsts, int64_t count, int64_t begin,
                     int64_t end, bool merged, uint32_t* out) {
  constexpr int kChains = 4, kChunk = kChains * kLanes<uint32_t>;
  int64_t key = begin / count, block = begin % count;
  for (int64_t first = begin; first < end; first += kChunk) {
    const int size = std::min<int64_t>(kChunk, end - first);
    uint32_t words[3][kChunk] = {};
    for (int i = 0; i < size;) {
      const int run = std::min<int64_t>(size - i, count - block);
      for (int l = 0; l < run; ++l) {
        words[0][i + l] = keys[2 * key];
        words[1][i + l] = keys[2 * key + 1];
        words[2][i + l] = firsts[key] + uint32_t(block + l);
      }
      i += run, block += run;
      if (block == count) block = 0, ++key;
    }
    Words pair[2][kChains], x[kChains], y[kChains];
    std::memcpy(pair, words, sizeof pair);
    std::memcpy(y, words[2], sizeof y);
    Encipher<kChains>(pair[0], pair[1], x, y);
    std::memcpy(words[0], x, sizeof x);
    std::memcpy(words[1], y, sizeof y);
    if (merged) {
      for (int i = 0; i < size; ++i) out[first + i] = words[0][i] ^ words[1][i];
    } else {
      uint32_t* pairs = out + 2 * first;
      for (int i = 0; i < size; ++i) pairs[2 * i] = words[0][i], pairs[2 * i + 1] = words[1][i];
    }
  }
}

// Sorts n distinct integers, by counting how many lie below each. That has no branch to
// mispredict, and beats comparison sorts up to a few thousand.
inline void SortDistinct(const int32_t* values, int64_t n, int32_t* out) {
  constexpr int kWidth = kLanes<int32_t>, kChains = 4, kChunk = kChains * kWidth;
  for (int64_t first = 0; first < n; first += kChunk) {
    const int size = std::min<int64_t>(kChunk, n - first);
    Vector<int32_t> own[kChains] = {}, rank[kChains] = {};
    std::memcpy(own, values + first, size * sizeof(int32_t));
    for (int64_t j = 0; j < n; ++j) {
      UNROLL for (int v = 0; v < kChains; ++v) rank[v] = values[j] < own[v] ? rank[v] + 1 : rank[v];
    }
    int32_t ranks[kChunk];
    std::memcpy(ranks, rank, sizeof rank);
    for (int i = 0; i < size; ++i) out[ranks[i]] = values[first + i];
  }
}
