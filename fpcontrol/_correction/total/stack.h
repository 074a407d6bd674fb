#include "_kernels/types.h"

/* Rows of `size` values for `fields` fields. The last is the slack, so that they sum to zero. */
typedef struct {
  int32_t fields, size;
  double *values, *lower, *upper;
} FieldStack;

/* The return of one component's leftover mass. */
typedef struct {
  const Graph *graph;
  const FieldStack *stack;
  const double *target;  /* rows like the stack's */
  double ample;          /* stands in for infinite room */
  double *capacity;      /* fields * fields, and as much again as work space */
  int32_t *chosen, chosen_count;   /* the nodes at which two fields can trade in this tier */
  const int32_t *nodes, *starts;   /* all nodes by component, and where each component begins */
  double *leftovers;               /* by component and field */
  const double *tolerances;        /* the leftovers that are not worth a trade */
  int32_t first_tier, component, tier, round;
} Trade;

void imply_bounds(const FieldStack *s, double *lower, double *upper);
void drop_implied(const FieldStack *s, double *upper);
void meet_total(const FieldStack *s, const Graph *g, const uint8_t *live, double noise);
void project_dry(const FieldStack *s, int32_t count, const int32_t *nodes, const double *target,
                 int8_t *sides);
void project_nodes(const FieldStack *s, int32_t solved);
void sum_gains(const Graph *g, const FieldStack *s, const double *target, CompensatedSum *gains);
void start_trades(Trade *t, int32_t component);
int32_t advance_trades(Trade *t);
void trade_within_rank(Trade *t, int32_t first, int32_t last);
void add_field(int32_t size, const double *values, double *sums, double *noise, int32_t fields);
