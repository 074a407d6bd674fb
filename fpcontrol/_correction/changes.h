#include "_kernels/types.h"

typedef struct {
  int32_t *nodes;
  double *values;
} Changes;

/* See ledger.py. The totals are zero between calls. */
typedef struct {
  int32_t pieces;
  Total *totals;
  double *room, *tally;
  uint8_t *to_solve, *has_room;
} Ledger;

void enter_room(const Graph *g, const Box *box, Ledger *l);
void classify_pieces(Ledger *l, double *found);
void tally_leftover(const Graph *g, const Box *box, const Changes *c, int32_t count, Ledger *l,
                    double *all, double *found);
int32_t return_leftover(const Graph *g, const Box *box, Changes *c, int32_t count, Ledger *l,
                        double negligible);
int32_t keep_changes(const Graph *g, const Box *box, Changes *c, int32_t count, double *out);
void place_changes(const Changes *c, int32_t count, double *values);
