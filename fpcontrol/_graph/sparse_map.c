/* Products with the owned rows of a sparse matrix. */
#include "_graph/sparse_map.h"
#include "_kernels/inline.h"

#define ENTRIES(e, i) for (int32_t e = a->indptr[i], e##_end = a->indptr[(i) + 1]; e < e##_end; e++)

/* y = A x, and unless it is null, sizes = |A| |x|. */
void map_forward(const Rows *a, int32_t count, const double *x, double *y, double *sizes) {
  for (int32_t i = 0; i < count; i++) {
    double sum = 0, size = 0;
    ENTRIES(e, i) {
      double term = a->values[e] * x[a->columns[e]];
      sum += term, size += fabs(term);
    }
    y[i] = sum;
    if (sizes) sizes[i] = size;
  }
}

/* x += A^T y */
void map_transposed(const Rows *a, int32_t count, const double *y, double *x) {
  for (int32_t i = 0; i < count; i++) ENTRIES(e, i) x[a->columns[e]] += a->values[e] * y[i];
}

/* y = A x in the rows that read a changed entry. The others keep their bits. */
void map_changes(const Rows *a, int32_t count, const double *old_x, const double *x, double *y) {
  for (int32_t i = 0; i < count; i++) {
    double sum = 0;
    int changed = 0;
    ENTRIES(e, i) {
      sum += a->values[e] * x[a->columns[e]];
      changed |= x[a->columns[e]] != old_x[a->columns[e]];
    }
    y[i] = changed ? sum : y[i];
  }
}
