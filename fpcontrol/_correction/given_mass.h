#include "_kernels/types.h"

void variation(const Graph *g, const double *values, double *out, double flat);
