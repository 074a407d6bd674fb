/* Products with the owned rows of a sparse matrix. */
#include "_graph/sparse_map.h"
#include "_kernels/inline.h"

#define FOR_ENTRIES(e, i)                                                                          \
  for (int32_t e = matrix->indptr[i], e##_end = matrix->indptr[(i) + 1]; e < e##_end; e++)

/* y = A x, and unless it is null, sizes = |A| |x|. */
void map_forward(const Rows *matrix, int32_t count, const double *x, double *y, double *sizes) {
  for (int32_t i = 0; i < count; i++) {
    double sum = 0;
    double size = 0;
    FOR_ENTRIES (e, i) {
      double term = matrix->values[e] * x[matrix->columns[e]];
      sum += term;
      size += fabs(term);
    }
    y[i] = sum;
    if (sizes) {
      sizes[i] = size;
    }
  }
}

/* x += A^T y */
void map_transposed(const Rows *matrix, int32_t count, const double *y, double *x) {
  for (int32_t i = 0; i < count; i++) {
    FOR_ENTRIES (e, i) {
      x[matrix->columns[e]] += matrix->values[e] * y[i];
    }
  }
}

/* y = A x in the rows that read a changed entry. The others keep their bits. */
void map_changes(const Rows *matrix, int32_t count, const double *old_x, const double *x,
                 double *y) {
  for (int32_t i = 0; i < count; i++) {
    double sum = 0;
    int changed = 0;
    FOR_ENTRIES (e, i) {
      sum += matrix->values[e] * x[matrix->columns[e]];
      changed |= x[matrix->columns[e]] != old_x[matrix->columns[e]];
    }
    y[i] = changed ? sum : y[i];
  }
}
