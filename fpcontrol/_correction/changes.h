#include "_kernels/types.h"

typedef struct {
  int32_t *nodes;
  double *values;
} Changes;

/* See ledger.py. The totals are zero between calls. */
typedef struct {
  int32_t components;
  CompensatedSum *totals;
  double *room, *tally;
  uint8_t *to_solve, *has_room;
} ComponentSums;

void enter_room(const Graph *g, const Box *box, ComponentSums *l);
void classify_components(ComponentSums *l, double *found);
void tally_leftover(const Graph *g, const Box *box, const Changes *c, int32_t count, ComponentSums *l,
                    double *all, double *found);
int32_t return_leftover(const Graph *g, const Box *box, Changes *c, int32_t count, ComponentSums *l,
                        double negligible);
int32_t keep_changes(const Graph *g, const Box *box, Changes *c, int32_t count, double *out);
void place_changes(const Changes *c, int32_t count, double *values);
