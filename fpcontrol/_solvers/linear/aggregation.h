#include "_kernels/types.h"

int32_t aggregate(const Graph *graph, const int32_t *nodes, int32_t count, int32_t *group);
void smooth_groups(const Graph *graph, const int32_t *nodes, int32_t count, const double *diagonal,
                   const int32_t *group, int32_t groups, double damping, Rows *near, Rows *far);
