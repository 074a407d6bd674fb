#include "_kernels/types.h"

typedef struct {
  double violation; /* the largest */
  double unusable;  /* 1 if a value or a bound is NaN, or the bounds cross */
} Scan;

/* The mass of a target, and the sums of m max(t - lower, 0) and of m max(upper - t, 0). */
typedef struct {
  double mass, above, below;
} MassTotals;

/* Each is 1 if that was found. */
typedef struct {
  double pattern_changed, massless, negative_mass;
} ValueUpdate;

void scan(const Graph *graph, const Box *box, Scan *found, MassTotals *totals);
void component_sums(int32_t size, const int32_t *component, const double *values,
                    CompensatedSum *out);
void take_totals(int64_t count, CompensatedSum *totals, double *out);
void label_components(const Graph *graph, int32_t *root);
int32_t extract_block(const Graph *graph, const int32_t *nodes, int32_t count,
                      const int32_t *number, Rows *near, Rows *far);
double total_flux(const Graph *graph, const double *potential);
void extend_range(const Graph *graph, const double *lows, const double *highs, double *low,
                  double *high);
void range_of_groups(int32_t count, int32_t width, const int32_t *nodes, const double *values,
                     double *low, double *high);
void widen_by_round_off(int32_t size, const Box *box, const double *round_off, double *lower,
                        double *upper);
int32_t mark_coinciding(int32_t size, const Box *box, double flat, uint8_t *marks);
void set_values(const Graph *graph, const double *entries, double unit, double *weights,
                double *degree, double *mass, ValueUpdate *found);
void apply_laplacian(const Graph *graph, const double *weights, const double *potential,
                     double *masses);
void cell_means(const double *mass, int32_t count, int32_t width, const int32_t *members,
                int32_t rows, const double *const *values, double *means);
double largest_margin(const Graph *graph, const Box *box);
