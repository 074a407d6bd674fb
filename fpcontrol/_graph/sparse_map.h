#include "_kernels/types.h"

void map_forward(const Rows *matrix, int32_t count, const double *x, double *y, double *sizes);
void map_transposed(const Rows *matrix, int32_t count, const double *y, double *x);
void map_changes(const Rows *matrix, int32_t count, const double *old_x, const double *x,
                 double *y);
