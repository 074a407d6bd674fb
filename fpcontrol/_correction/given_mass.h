#include "_kernels/types.h"

void variation(const Graph *graph, const double *values, double *out, double flat);
