// Matrices with a column for each particle. Included once for each instruction set.

// Each row is a whole number of vectors, and the number of rows is a multiple of 4.
template <typename T>
class Rows {
  using V = Vector<T>;

 public:
  Rows(int64_t rows, int64_t columns)
      : width((columns + kLanes<T> - 1) / kLanes<T>), cells((rows + 3) / 4 * 4 * width) {}

  V* operator[](int64_t row) { return &cells[row * width].sum; }

  // The rest of the row becomes 0.
  void Load(int64_t row, const T* from, int64_t count) {
    std::memset((*this)[row], 0, width * sizeof(V));
    std::memcpy((*this)[row], from, count * sizeof(T));
  }

  // `out` gets the sum of the first `count` rows, each times its coefficient.
  HOT void Combine(const T* coefficients, int64_t count, V* __restrict out) {
    int64_t v = 0;
    for (; v + 8 <= width; v += 8) {
      V sums[8] = {};
      for (int64_t i = 0; i < count; ++i) {
        UNROLL for (int e = 0; e < 8; ++e) sums[e] += coefficients[i] * (*this)[i][v + e];
      }
      UNROLL for (int e = 0; e < 8; ++e) out[v + e] = sums[e];
    }
    for (; v < width; ++v) {
      V sum{};
      for (int64_t i = 0; i < count; ++i) sum += coefficients[i] * (*this)[i][v];
      out[v] = sum;
    }
  }

  // Adds the inner products of the first `count` rows to the lower triangle of `gram`.
  void AddGram(int64_t count, double* gram) {
    // AVX-512 has registers for twice as many sums.
    constexpr int kColumns = kVectorBytes == 64 ? 4 : 2;
    for (int64_t i = 0; i < count; i += 4) {
      for (int64_t j = 0; j < std::min(i + 4, count); j += kColumns) {
        V sums[4 * kColumns] = {};
        const V *a = (*this)[i], *b = (*this)[j];
        for (int64_t v = 0; v < width; ++v) {
          UNROLL for (int e = 0; e < 4 * kColumns; ++e) {
            sums[e] += a[e % 4 * width + v] * b[e / 4 * width + v];
          }
        }
        T totals[4 * kColumns];
        UNROLL for (int e = 0; e < 4 * kColumns; ++e) totals[e] = SumLanes<T>(sums[e]);
        for (int64_t row = i; row < std::min(i + 4, count); ++row) {
          for (int64_t column = j; column < std::min(j + kColumns, row + 1); ++column) {
            gram[row * count + column] += totals[4 * (column - j) + row - i];
          }
        }
      }
    }
  }

  const int64_t width;

 private:
  std::vector<Partial<T>> cells;
};

#define EACH_VECTOR(rows) for (int64_t v = 0; v < (rows).width; ++v)
