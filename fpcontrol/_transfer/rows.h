#include "_kernels/types.h"

/* Rows of any total length. */
typedef struct {
  int64_t *starts;
  int32_t *columns;
  double *values;
} LongRows;

void merge_blocks(const LongRows *blocks, int32_t width, int32_t count, const int64_t *first_use,
                  const int64_t *uses, int64_t *place, LongRows *rows);
void multiply_with_range(const LongRows *rows, int32_t count, const double *x, double *products,
                         double *lowest, double *highest);
