#include "_kernels/types.h"

void link_cells(const Graph *graph, const double *masses, int32_t facets, double *entries);
void scale_entries(const Graph *graph, const double *scales, const double *masses, double *entries);
uint64_t checksum(int64_t count, const double *values);
