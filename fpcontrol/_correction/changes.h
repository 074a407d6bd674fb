#include "_kernels/types.h"

typedef struct {
  int32_t *nodes;
  double *values;
} Changes;

void tally_leftover(const Graph *g, const Box *box, const Changes *c, int32_t count, Total *out);
void return_leftover(const Graph *g, const Box *box, Changes *c, int32_t count,
                     const double *share);
int32_t keep_changes(const Graph *g, const Box *box, Changes *c, int32_t count, double *out);
