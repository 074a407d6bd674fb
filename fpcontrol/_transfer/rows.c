/* The matrix from old nodes to new ones. */
#include "_transfer/rows.h"
#include "_kernels/inline.h"

/* Sum the groups of `blocks`, whose entries have `width` values, into the rows of the nodes. A use
   of a node is group * width + its place there. `place` starts at -1 for every column. */
void merge_blocks(const LongRows *blocks, int32_t width, int32_t count, const int64_t *first_use,
                  const int64_t *uses, int64_t *place, LongRows *rows) {
  int64_t end = 0;
  for (int32_t i = 0; i < count; i++) {
    int64_t start = rows->starts[i] = end;
    for (int64_t use = first_use[i]; use < first_use[i + 1]; use++) {
      int64_t group = uses[use] / width;
      int64_t local = uses[use] % width;
      for (int64_t e = blocks->starts[group]; e < blocks->starts[group + 1]; e++) {
        int32_t column = blocks->columns[e];
        if (place[column] < start) {
          rows->columns[end] = column;
          rows->values[place[column] = end++] = 0;
        }
        rows->values[place[column]] += blocks->values[e * width + local];
      }
    }
  }
  rows->starts[count] = end;
}

/* Also the range of the x that each row reads. */
void multiply_with_range(const LongRows *rows, int32_t count, const double *x, double *products,
                         double *lowest, double *highest) {
  for (int32_t i = 0; i < count; i++) {
    double sum = 0;
    double low = INFINITY;
    double high = -INFINITY;
    for (int64_t e = rows->starts[i]; e < rows->starts[i + 1]; e++) {
      double value = x[rows->columns[e]];
      sum += rows->values[e] * value;
      low = smaller(low, value);
      high = larger(high, value);
    }
    products[i] = sum;
    lowest[i] = low;
    highest[i] = high;
  }
}
