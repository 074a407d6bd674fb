/* Declarations shared by the C compiler and cffi. Indices are local to a rank. */

typedef struct {
  int32_t size;            /* owned nodes; ghosts follow them */
  const int32_t *indptr, *columns;
  const double *weights;   /* m_ij, stored as zero on the diagonal */
  const double *degree;    /* the diagonal of L */
  const double *mass;
  const int32_t *piece;
} Graph;

typedef struct {
  const double *target, *lower, *upper;
} Box;

typedef struct {
  double *potential;       /* with ghosts */
  int8_t *side;            /* with ghosts: +1 held at lower, -1 held at upper, 0 free */
  uint8_t *watched;        /* nodes that violate or may receive flux; padded to 8 bytes */
} Dual;

void scan(int32_t size, const Box *box, double *out);
void piece_sums(int32_t size, const int32_t *piece, const double *values, long double *out);
void piece_room(const Graph *g, const Box *box, long double *out);
void label_components(const Graph *g, int32_t *root);
void neighbour_range(const Graph *g, const double *values, double *low, double *high);

void watch_violators(const Graph *g, const Box *box, Dual *d);
int32_t queue_sources(const Graph *g, const Box *box, Dual *d, int8_t *kept, int32_t *queue);
int32_t keep_connected(const Graph *g, Dual *d, int8_t *kept, int32_t *queue, int32_t count,
                       const int32_t *border, int32_t border_size);
void drop_unconnected(const Graph *g, const Box *box, Dual *d, int8_t *kept);
void watch_border(const Graph *g, Dual *d, const int32_t *border, int32_t border_size);
void sweep(const Graph *g, const Box *box, Dual *d, int backward);
void choose_sides(const Graph *g, const Box *box, Dual *d, double *sums, double *maxima);
int32_t start_spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
                    int32_t *queue);
int32_t spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
              int32_t *queue, int32_t count, const int32_t *border, int32_t border_size);
int32_t list_active(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                    double *residual, double *per_piece);
void measure(const Graph *g, const Box *box, const Dual *d, double *sums, double *maxima);
int32_t corrected_values(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                         double *values);

typedef struct {
  int32_t *indptr, *columns;
  double *values;
} Rows;

int32_t extract_block(const Graph *g, const int32_t *nodes, int32_t count, const int32_t *number,
                      Rows *near, Rows *far);
int32_t aggregate(const Graph *g, const int32_t *nodes, int32_t count, int32_t *group);
void smooth_groups(const Graph *g, const int32_t *nodes, int32_t count, const double *diagonal,
                   const int32_t *group, int32_t groups, double damping, Rows *near, Rows *far);

typedef struct {
  int32_t size;
  const int32_t *nodes;    /* the envelope, in elimination order */
  const int32_t *position; /* of each node of the graph in it, or -1 */
  const int32_t *starts, *rows;
  int32_t *parent, *stack;
  double *values, *pivots;
  double *work;            /* zero between calls, like seen */
  uint8_t *active, *seen;
} Factor;

void trace_pattern(const Graph *g, Factor *f, int32_t *cursor, int32_t *rows);
void factorize(const Graph *g, Factor *f, const uint8_t *wanted, const double *shift);
void switch_sides(const Graph *g, Factor *f, const uint8_t *wanted, const int32_t *changed,
                  int32_t count);
void substitute(Factor *f, const int32_t *places, int32_t count, const double *rhs,
                double *result);
