/* Duplicates are series with the same stored samples, or flat ones unless they are compared raw.
 *
 * No bound can part duplicates, so each that ties with the k-th match would be measured. But they
 * are at one distance, so after the first only an id matters. For example, of a million rows of
 * zeros, a few are measured, and the rest lose on their ids.
 *
 * Duplicates are told by comparing every sample, never by a hash alone, and one that enters the
 * answer is verified like any other series. That is done only where series are one channel of
 * float32. */
#include "search/duplicates.h"

#include <math.h>
#include <stdlib.h>

#include "search/distance.h"
#include "search/offer.h"

enum { SLOT_BITS = 9 };
enum { FLAT = 1 };                      /* a key; all others are even */
enum { UNSEEN, MIXED, FIRST_POSITION }; /* a superblock's note */

/* A measured series, in the slot that its key and query choose. */
struct MeasuredSeries {
    const Query *query;
    uint64_t key;
    Hit hit;
};

/* Returns the hash `key` with one more value mixed into it. */
static uint64_t hash_in(uint64_t key, float value) {
    uint32_t bits;
    value += 0.0f; /* drops the sign of a zero */
    memcpy(&bits, &value, sizeof bits);
    return (key ^ key >> 32 ^ bits) * 0x9e3779b97f4a7c15u;
}

/* Whether equal samples in two records stand for equal values. */
static bool same_units(const Header *a, const Header *b) {
    return a->offset == b->offset && a->exponent == b->exponent;
}

/* Whether two arrays are equal. Zeros of either sign are, as in a signal that was multiplied by a
 * mask. */
static bool same_floats(const float *a, const float *b, size_t count) {
    enum { STRETCH = 32 };
    if (!memcmp(a, b, count * sizeof *a)) return true;
    int differ = 0;
    for (size_t first = 0; first < count && !differ; first += STRETCH)
        for (size_t i = first; i < MIN(first + STRETCH, count); i++) differ |= a[i] != b[i];
    return !differ;
}

/* Returns the address of the sample that is `steps` into a place's first channel. */
static Spot spot_of(Place place, size_t steps) {
    return later((Spot){place.row, 0, place.start}, steps);
}

/* Whether the `count` stored samples from two places are equal, without verifying them. */
static bool same_samples(const dumpy_table *table, Place a, Place b, size_t count) {
    for (size_t done = 0; done < count;) {
        Piece left = unverified_piece(table, spot_of(a, done), count - done);
        Piece right = unverified_piece(table, spot_of(b, done), left.count);
        if (!left.record || !right.record || !same_units(left.record, right.record) ||
            !same_floats(left.samples, right.samples, right.count))
            return false;
        done += right.count;
    }
    return true;
}

/* Returns how many steps the windows of a place cover together. */
static size_t samples_in(const dumpy_source *source, Place place) {
    return source->length + place.windows - 1;
}

/* Returns a hash of a few samples of a place, which is equal for duplicates; or FLAT. The place's
 * first record must exist. */
static uint64_t key_of(const Search *search, Place place) {
    const dumpy_source *source = search->source;
    bool flat_are_equal = !compares(search, DUMPY_RAW);
    const dumpy_table *table = &source->table;
    if (!has_windows(source)) {
        const Header *record = first_record(table, place.row);
        if (flat_are_equal && record->scaling.scale == 0) return FLAT;
        uint64_t key = hash_in(hash_in(0, record->scaling.center), record->scaling.scale);
        return hash_in(key, *(const float *)(record + 1)) << 1;
    }
    size_t last = samples_in(source, place) - 1;
    float samples[3];
    for (size_t i = 0; i < 3; i++)
        samples[i] =
            *(const float *)unverified_piece(table, spot_of(place, i * last / 2), 1).samples;
    Place next = {place.row, place.windows, place.start + 1};
    if (flat_are_equal && samples[0] == samples[2] && same_samples(table, place, next, last))
        return FLAT;
    return hash_in(hash_in(hash_in(0, samples[0]), samples[1]), samples[2]) << 1;
}

/* Whether two places, which both have this key, hold duplicates. */
static bool are_duplicates(const dumpy_source *source, uint64_t key, Place a, Place b) {
    return key == FLAT || same_samples(&source->table, a, b, samples_in(source, a));
}

/* Returns the place that holds just this hit's window. */
static Place place_of_hit(const Hit *hit) { return (Place){hit->row, 1, hit->start}; }

/* Returns the hash table's slot for this key and the worker's query. */
static MeasuredSeries *slot_for(const Worker *worker, uint64_t key) {
    uint64_t spread = (key + (uintptr_t)worker->query) * 0xc2b2ae3d27d4eb4fu;
    return worker->duplicates.measured + (spread >> (64 - SLOT_BITS));
}

void remember_distance(Worker *worker, const Hit *hit) {
    if (!worker->duplicates.measured &&
        !(worker->duplicates.measured =
              calloc(1 << SLOT_BITS, sizeof *worker->duplicates.measured))) {
        job_fail(worker->search->job, DUMPY_NO_MEMORY, 0);
        return;
    }
    uint64_t key = key_of(worker->search, place_of_hit(hit));
    MeasuredSeries *slot = slot_for(worker, key);
    /* Nothing beats a distance of zero but an id, whatever the samples. */
    if ((slot->query == worker->query && slot->key == key) || worker->query->hits.kth_distance == 0)
        worker->duplicates.lookups_left = DUPLICATE_LOOKUPS;
    *slot = (MeasuredSeries){worker->query, key, *hit};
}

/* Gives `hit` the distance of a duplicate, if one is remembered. False if none is. */
static bool recall_distance(Worker *worker, Hit *hit, uint64_t key) {
    const MeasuredSeries *slot = worker->duplicates.measured ? slot_for(worker, key) : NULL;
    if (!slot || slot->query != worker->query || slot->key != key ||
        !are_duplicates(worker->search->source, key, place_of_hit(hit), place_of_hit(&slot->hit)))
        return false;
    hit->distance = slot->hit.distance;
    return true;
}

/* Whether a hit is beyond the radius or comes after the last that is wanted. That last hit only
 * ever moves forward, so an old copy of it can still rule out. */
static bool is_unwanted(Worker *worker, const Hit *hit) {
    Hits *hits = &worker->query->hits;
    double kth_distance = hits->kth_distance;
    if (hit->distance > worker->search->request.radius) return true;
    if (hit->distance != kth_distance) return hit->distance > kth_distance;
    if (!nearer(&worker->duplicates.last_wanted, hit))
        worker->duplicates.last_wanted = hits_last(hits);
    return nearer(&worker->duplicates.last_wanted, hit);
}

DuplicateVerdict settle_if_duplicate(Worker *worker, uint32_t row, int64_t start) {
    const Search *search = worker->search;
    const dumpy_source *source = search->source;
    Spot spot = {row, 0, start};
    Hit hit = {0, id_at(&source->table, spot), start, row};
    bool unwanted = is_unwanted(worker, &hit), samples_read = false;
    if (!unwanted) {
        uint64_t key = key_of(search, place_of_hit(&hit));
        if (!recall_distance(worker, &hit, key)) {
            worker->duplicates.lookups_left--;
            return NO_DUPLICATE;
        }
        unwanted = is_unwanted(worker, &hit);
        samples_read = key != FLAT;
    }
    worker->duplicates.lookups_left = DUPLICATE_LOOKUPS;
    if (!search->metric->has_envelope)
        note_samples_read(&worker->fetching, samples_read ? source->length : 0);
    if (unwanted) return UNWANTED_DUPLICATE;
    if (verify_values(search->job, &source->table, spot, source->length)) offer(worker, hit);
    return OFFERED_DUPLICATE;
}

/* Finds the series that an entry stands for. False if the entry is empty, or damaged, which the
 * usual way through a superblock reports. */
static bool locate_entry(const Search *search, const Detail *detail, Place *place) {
    if (detail->entry >= search->index->entries) return false;
    *place = place_of(search->source, detail->entry);
    const Header *record = first_record(&search->source->table, place->row);
    return place->windows && record && record->row == place->row;
}

/* Returns a place's first window as a hit at distance 0. */
static Hit first_hit(const dumpy_source *source, Place place) {
    return (Hit){0, id_at(&source->table, spot_of(place, 0)), place.start, place.row};
}

/* Returns MIXED unless the entries are all duplicates; and then FIRST_POSITION plus the position of
 * the one with the lowest id and start. */
static uint16_t note_for_superblock(const Search *search, const Detail *details, uint32_t count) {
    const dumpy_source *source = search->source;
    Place first, place;
    if (!locate_entry(search, details, &first)) return MIXED;
    uint64_t key = key_of(search, first);
    Hit lowest = first_hit(source, first);
    uint32_t position = 0;
    for (uint32_t i = 1; i < count; i++) {
        if (!locate_entry(search, details + i, &place) || place.windows != first.windows ||
            key_of(search, place) != key || !are_duplicates(source, key, first, place))
            return MIXED;
        Hit hit = first_hit(source, place);
        if (nearer(&hit, &lowest)) lowest = hit, position = i;
    }
    return (uint16_t)(FIRST_POSITION + position);
}

bool holds_unwanted_duplicates(Worker *worker, const Detail *details, uint32_t count,
                               uint16_t *note) {
    const Search *search = worker->search;
    if (isinf(current_limits(worker)->distance)) return false;
    uint16_t known = __atomic_load_n(note, __ATOMIC_RELAXED);
    if (known == UNSEEN)
        __atomic_store_n(note, known = note_for_superblock(search, details, count),
                         __ATOMIC_RELAXED);
    Place lowest, live;
    if (known == MIXED || !locate_entry(search, details + known - FIRST_POSITION, &lowest))
        return false;
    /* A deleted row is never measured: it may have been deleted for being damaged. */
    uint32_t at = 0;
    while (at < count && is_skipped(search->scope, place_of(search->source, details[at].entry).row))
        at++;
    if (at == count) return true;
    if (!locate_entry(search, details + at, &live)) return false;
    Hit best = first_hit(search->source, lowest), hit = first_hit(search->source, live);
    for (uint32_t w = 0; w < live.windows; w++, best.start++, hit.start++) {
        if (!recall_distance(worker, &hit, key_of(search, place_of_hit(&hit)))) {
            if (!exact_distance(worker, hit.row, hit.start, &hit.distance)) return false;
            remember_distance(worker, &hit);
        }
        best.distance = hit.distance;
        if (!is_unwanted(worker, &best)) return false;
    }
    return true;
}
