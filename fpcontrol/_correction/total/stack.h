#include "_kernels/types.h"

/* Rows of `size` values for `fields` fields. The last is the slack, so that they sum to zero. */
typedef struct {
  int32_t fields, size;
  double *values, *lower, *upper;
} Stack;

/* The return of one piece's leftover mass. */
typedef struct {
  const Graph *graph;
  const Stack *stack;
  const double *target;  /* rows like the stack's */
  double ample;          /* stands in for infinite room */
  double *capacity;      /* fields * fields, and as much again as work space */
  int32_t *chosen, chosen_count;
} Trade;

void imply_bounds(const Stack *s, double *lower, double *upper);
void drop_implied(const Stack *s, double *upper);
void meet_total(const Stack *s, const Graph *g, const uint8_t *live, double noise);
void project_dry(const Stack *s, int32_t count, const int32_t *nodes, const double *target,
                 int8_t *sides);
void project_nodes(const Stack *s, int32_t solved);
void sum_gains(const Graph *g, const Stack *s, const double *target, Total *gains);
void choose_nodes(Trade *t, const int32_t *nodes, int32_t count, int32_t tier);
void measure_capacity(Trade *t, int32_t tier);
int32_t trade_once(Trade *t, int32_t tier, double *leftover, const double *tolerance);
void trade_in_pieces(Trade *t, const int32_t *nodes, const int32_t *starts, int32_t first,
                     int32_t last, int32_t first_tier, double *leftover, const double *tolerance);
