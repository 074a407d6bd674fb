#include "_transfer/supermesh/integrals.h"

void measure_cells(const Side *side, int32_t count, double *boxes, double *diameters,
                   double *volumes, double *bends);
void measure_distances(const Side *side, int64_t count, const int32_t *cells, const double *points,
                       double *distances);
int64_t pair_with_boxes(const Tree *tree, int32_t count, const double *boxes, int32_t *work,
                        int32_t *pairs);
void find_nearest(const Side *side, const Tree *tree, int64_t count, const double *points,
                  int32_t *work, int32_t *cells, double *reference, uint8_t *beside);
