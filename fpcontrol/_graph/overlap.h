#include "_kernels/types.h"

void gather_rows(int32_t width, double *const *arrays, int32_t count, const int32_t *nodes,
                 double *rows);
void scatter_rows(int32_t width, double *const *arrays, int32_t count, const int32_t *nodes,
                  const double *rows);
