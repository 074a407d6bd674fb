#include "_kernels/types.h"

/* Rows of `size` values for `fields` fields. The last is the slack, so that they sum to zero. */
typedef struct {
  int32_t fields, size;
  double *values, *lower, *upper;
} BlockBox;

/* Ever more nodes take part in a rebalancing: those that a solver has moved, then its donors, then
   all at which fields are mixed, and at last any. */
enum { AT_MOVED, AT_DONORS, AT_MIXED, AT_ANY };

/* The return of one component's residual mass. */
typedef struct {
  const Graph *graph;
  const BlockBox *block;
  const double *target; /* rows like the block's */
  const uint8_t *is_donor;
  double largest_move;           /* stands in for infinite capacity */
  double *capacity;              /* fields * fields, and as much again as work space */
  int32_t *chosen, chosen_count; /* the nodes at which two fields can transfer in this stage */
  const int32_t *nodes, *starts; /* all nodes by component, and where each component begins */
  double *residuals;             /* by component and field */
  const double *tolerances;      /* the residuals that are not worth a transfer */
  int32_t first_stage, component, stage, round;
} Rebalancing;

void imply_bounds(const BlockBox *block, double *lower, double *upper);
void drop_implied(const BlockBox *block, double *upper);
void restore_zero_sum(const BlockBox *block, const Graph *graph, const uint8_t *unfixed,
                      double solver_error);
void project_massless(const BlockBox *block, int32_t count, const int32_t *nodes,
                      const double *target, int8_t *sides);
void project_nodes(const BlockBox *block, int32_t solved);
void sum_gains(const Graph *graph, const BlockBox *block, const double *target,
               CompensatedSum *gains);
void start_rebalancing(Rebalancing *state, int32_t component);
int32_t advance_rebalancing(Rebalancing *state);
void rebalance_within_rank(Rebalancing *state, int32_t first, int32_t last);
void add_field(int32_t size, const double *values, double *sums, double *round_off, int32_t fields);
