/* Several arrays as the rows of one message. */
#include "_graph/overlap.h"

void gather_rows(int32_t width, double *const *arrays, int32_t count, const int32_t *nodes,
                 double *rows) {
  for (int32_t k = 0; k < width; k++) {
    for (int64_t e = 0; e < count; e++) {
      rows[e * width + k] = arrays[k][nodes[e]];
    }
  }
}

void scatter_rows(int32_t width, double *const *arrays, int32_t count, const int32_t *nodes,
                  const double *rows) {
  for (int32_t k = 0; k < width; k++) {
    for (int64_t e = 0; e < count; e++) {
      arrays[k][nodes[e]] = rows[e * width + k];
    }
  }
}
