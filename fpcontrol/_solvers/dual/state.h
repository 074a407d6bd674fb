#include "_kernels/types.h"

typedef struct {
  double *potential;       /* with ghosts */
  int8_t *side;            /* with ghosts: +1 held at lower, -1 held at upper, 0 free */
  uint8_t *watched;        /* nodes that violate or may receive flux; padded to 8 bytes */
} Dual;

void watch_violators(const Graph *g, const Box *box, Dual *d);
int32_t queue_sources(const Graph *g, const Box *box, Dual *d, int8_t *kept, int32_t *queue);
int32_t keep_connected(const Graph *g, Dual *d, int8_t *kept, int32_t *queue, int32_t count,
                       const int32_t *border, int32_t border_size);
void drop_unconnected(const Graph *g, const Box *box, Dual *d, int8_t *kept);
void watch_border(const Graph *g, Dual *d, const int32_t *border, int32_t border_size);
void gauss_seidel(const Graph *g, const Box *box, Dual *d, int backward);
void choose_sides(const Graph *g, const Box *box, Dual *d, double *sums, double *maxima);
int32_t start_spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
                    int32_t *queue);
int32_t spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
              int32_t *queue, int32_t count, const int32_t *border, int32_t border_size);
int32_t list_active(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                    double *residual, double *per_component);
void measure(const Graph *g, const Box *box, const Dual *d, double *sums, double *maxima);
int32_t corrected_values(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                         double *values);
double watched_flux(const Graph *g, const Dual *d);
