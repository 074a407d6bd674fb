/* The types that kernels share. Indices are local to a rank. */
#pragma once
#include <stdint.h>

/* The two bounds. The sign is that of the way from the bound into the range. */
enum { LOWER = 1, UPPER = -1 };

/* A flux graph, by rows: see flux_graph.py. */
typedef struct {
  int32_t size; /* owned nodes; ghosts follow them */
  const int32_t *indptr, *columns;
  const double *weights; /* m_ij, stored as zero on the diagonal */
  const double *degree;  /* the diagonal of L */
  const double *mass;
  const int32_t *component;
  int32_t one_component; /* whether all nodes have the label 0 */
} Graph;

/* A target and its bounds. */
typedef struct {
  const double *target, *lower, *upper;
  int32_t uniform; /* 1 if each bound has one value throughout, so its first entries serve */
} Box;

/* Compressed sparse rows. */
typedef struct {
  int32_t *indptr, *columns;
  double *values;
} Rows;

/* A sum with the round-off that it has dropped. Not every machine has a wider type than double. */
typedef struct {
  double sum, dropped;
} CompensatedSum;
