/* One batch of a Backsight oppset index, for kernels in C or C++.
 *
 * In Python, `backsight.get_include()` is this file's folder and `bundle.c_struct()` fills the struct.
 */
#ifndef BACKSIGHT_OPPSET_H
#define BACKSIGHT_OPPSET_H

#include <stdint.h>

/* Oppset m has the rows from ds_row_offsets[m] up to ds_row_offsets[m + 1], and likewise its orders and its hash
 * slots. A local order index counts from the oppset's first order, ds_order_offsets[m]. */
typedef struct backsight_oppset_batch {
    int64_t n_oppsets;
    int64_t n_rows;
    int64_t n_orders;
    int64_t n_slots;

    const int64_t *ds_row_offsets;        /* [n_oppsets + 1] */
    const int64_t *ds_order_offsets;      /* [n_oppsets + 1] */
    const int64_t *order_ids_flat;        /* [n_orders] */
    const int32_t *parent_local_idx_flat; /* [n_orders]; -1 for a root */
    const int32_t *row_order_local_idx;   /* [n_rows] */
    const int64_t *ht_offsets;            /* [n_oppsets + 1] */
    const int64_t *ht_keys_flat;          /* [n_slots] */
    const int32_t *ht_vals_flat;          /* [n_slots]; -1 for an empty slot */
} backsight_oppset_batch;

/* The hash of an order id. */
static inline uint64_t backsight_mix64(uint64_t x) {
    x = (x ^ (x >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ (x >> 27)) * UINT64_C(0x94d049bb133111eb);
    return x ^ (x >> 31);
}

/* The local index of an order in an oppset, or -1 if the oppset lacks it. `oppset` must be below n_oppsets. */
static inline int32_t backsight_oppset_probe(const backsight_oppset_batch *batch, int64_t oppset, int64_t order_id) {
    const int64_t start = batch->ht_offsets[oppset];
    const int64_t *keys = batch->ht_keys_flat + start;
    const int32_t *values = batch->ht_vals_flat + start;
    /* A slab's size is a power of two, and at least half of it is empty, so the walk ends. */
    const uint64_t mask = (uint64_t)(batch->ht_offsets[oppset + 1] - start) - 1;
    uint64_t slot = backsight_mix64((uint64_t)order_id) & mask;
    while (values[slot] != -1 && keys[slot] != order_id) {
        slot = (slot + 1) & mask;
    }
    return values[slot];
}

#endif
