#include "scan/strips.h"

#include "arena.h"
#include "margins.h"
#include "scan/resolutions.h"

enum {
    SHORTEST_PATTERN = 16,
    SHORTEST_RAW_PATTERN = 64, /* tiles are quicker there, as they need no moments */
    PREFETCHED_AHEAD = 8192,   /* bytes */
    FEWEST_WINDOWS = 256,      /* in the longest row; tiles serve shorter ones as well */
    OVERRUN = 8 * WIDEST       /* that a kernel may read past the last sample, in blocks */
};

bool uses_strips(const Search *search) {
    const dumpy_source *source = search->source;
    uint32_t shortest = compares(search, DUMPY_RAW) ? SHORTEST_RAW_PATTERN : SHORTEST_PATTERN;
    return has_windows(source) && !search->index && source->length >= shortest &&
           source->longest_row >= source->length + FEWEST_WINDOWS;
}

/* Returns where the means of blocks of 2^shift steps begin among a channel's samples. */
static size_t resolution_start(size_t room, uint32_t shift) { return 2 * (room - (room >> shift)); }

/* Takes from an arena the arrays of a strip that the search's metric needs. */
static Strip lay_out_strip(const Search *search, Arena *arena) {
    size_t length = search->source->length, channels = search->request.channel_count;
    size_t windows = MIN(strip_windows(search), (size_t)search->source->longest_row);
    size_t room = padded(windows + length) + OVERRUN;
    Segments segments = segments_for(length);
    Strip strip = {.room = room, .span.row = -1};
    strip.channels = TAKE(arena, StripChannel, channels);
    strip.samples = TAKE(arena, float, channels * 2 * room + OVERRUN + 2 * MOST_RESOLUTIONS);
    strip.means = TAKE(arena, float, channels *room);
    strip.variances = TAKE(arena, float, channels *room);
    strip.dots = TAKE(arena, float, MOST_GROUPS *SLID_AT_A_TIME);
    strip.bounds = TAKE(arena, float, MOST_GROUPS *SLID_AT_A_TIME);
    strip.own_means = TAKE(arena, float, SLID_AT_A_TIME);
    strip.own_scales = TAKE(arena, float, SLID_AT_A_TIME);
    strip.scratch = TAKE(arena, double, SLID_AT_A_TIME);
    strip.places = TAKE(arena, uint32_t, SLID_AT_A_TIME);
    if (search->metric->has_envelope) {
        strip.boxes = TAKE(arena, float, channels *room);
        strip.extremes = TAKE(arena, float, channels * 3 * extremes_room(search));
        strip.current_window = TAKE(arena, StripWindow, channels);
        return strip;
    }
    strip.window_bounds = TAKE(arena, float, room);
    strip.segments = TAKE(arena, float, segments.count *segments.size + OVERRUN);
    strip.alive = TAKE(arena, Starts, room / WIDEST);
    strip.next_alive = TAKE(arena, Starts, room / WIDEST);
    strip.cells = TAKE(arena, Cell, 2 * room / WIDEST);
    return strip;
}

Strip *strip_of(Worker *worker) {
    if (worker->strip) return worker->strip;
    Arena arena = {0};
    lay_out_strip(worker->search, &arena);
    Strip *strip = worker->strip =
        job_allocate(worker->search->job, sizeof *strip + arena_bytes(&arena));
    if (!strip) return NULL;
    arena = arena_in(strip + 1);
    *strip = lay_out_strip(worker->search, &arena);
    return strip;
}

/* Writes a piece's values less `center` as float32, and returns the largest in size. It is for
 * samples that are not plain float32. A gap becomes 0, as it does in the kernel. */
static float subtract_center_in_float64(Piece piece, double center, double *scratch, float *out) {
    float amplitude = 0;
    for (size_t done = 0, count = piece.count; done < count; done += piece.count) {
        piece.count = MIN(count - done, SLID_AT_A_TIME);
        widen_piece(piece, scratch);
        kernels->narrow(scratch, piece.count, center, 1, out + done);
        float own = kernels->subtract_center(out + done, piece.count, 0, out + done);
        amplitude = MAX(amplitude, own);
        piece.samples = (const uint8_t *)piece.samples + piece.count * (piece.wide ? 8 : 4);
    }
    return amplitude;
}

#define DAMAGED_CHANNEL \
    ((StripChannel){0, INFINITY}) /* sends the strip to tiles.c to be reported */

/* Reads `count` samples of one channel, unverified, as float32 relative to the first. Returns that
 * centre and their amplitude. */
static StripChannel load_channel(Worker *worker, Spot spot, size_t count, float *out) {
    const dumpy_table *table = &worker->search->source->table;
    StripChannel loaded = {0, LEAST_AMPLITUDE};
    Piece piece = unverified_piece(table, spot, 1);
    if (!piece.record) return DAMAGED_CHANNEL;
    widen_piece(piece, &loaded.center);
    if (isnan(loaded.center)) loaded.center = 0;
    bool is_float = (float)loaded.center == loaded.center;
    for (size_t done = 0; done < count; done += piece.count) {
        piece = unverified_piece(table, later(spot, done), count - done);
        if (!piece.record || piece.record->row != spot.row) return DAMAGED_CHANNEL;
        prefetch((const uint8_t *)piece.samples + PREFETCHED_AHEAD, MIN(4 * piece.count, 2048));
        bool is_plain = is_float && !piece.wide && !piece.record->offset && !piece.record->exponent;
        float amplitude = is_plain ? kernels->subtract_center(piece.samples, piece.count,
                                                              (float)loaded.center, out + done)
                                   : subtract_center_in_float64(piece, loaded.center,
                                                                worker->strip->scratch, out + done);
        loaded.amplitude = MAX(loaded.amplitude, amplitude);
    }
    memset(out + count, 0, OVERRUN * sizeof *out);
    return loaded;
}

/* Whether a fair share of a few windows vary by enough of the strip's amplitude for float32 to
 * see. */
static bool is_well_conditioned(const Worker *worker, size_t channel) {
    enum { TRIED = 8, ENOUGH = 3 };
    const Strip *strip = worker->strip;
    size_t length = worker->search->source->length, varied = 0;
    float least = strip->channels[channel].amplitude / (float)WORST_CONDITION;
    for (size_t i = 0; i < TRIED && varied < ENOUGH; i++) {
        const float *window = samples_of(strip, channel) + i * strip->windows / TRIED;
        size_t at = length - 1;
        while (at > 0 && fabsf(window[at] - window[0]) <= least) at--;
        varied += at > 0;
    }
    return varied == ENOUGH;
}

void load_strip(Worker *worker, dumpy_span span) {
    Strip *strip = worker->strip;
    const Search *search = worker->search;
    if (!memcmp(&strip->span, &span, sizeof span)) return;
    strip->span = span;
    strip->windows = (size_t)(span.end - span.start);
    strip->shifts_made = 0;
    strip->has_moments = false;
    bool any_is_well_conditioned = false, all_fit = true;
    for (uint32_t i = 0; i < search->request.channel_count; i++) {
        strip->channels[i] =
            load_channel(worker, spot_in(search, i, (uint32_t)span.row, span.start),
                         strip->windows + search->source->length - 1, samples_of(strip, i));
        all_fit &= strip->channels[i].amplitude < 1 / LEAST_AMPLITUDE;
        any_is_well_conditioned =
            any_is_well_conditioned || (all_fit && is_well_conditioned(worker, i));
    }
    strip->is_ill_conditioned = !(all_fit && any_is_well_conditioned);
}

const float *block_means(Worker *worker, size_t channel, uint32_t shift) {
    Strip *strip = worker->strip;
    size_t count = strip->windows + worker->search->source->length - 1;
    for (; strip->shifts_made < shift; strip->shifts_made++)
        for (size_t i = 0; i < worker->search->request.channel_count; i++) {
            uint32_t made = strip->shifts_made;
            float *coarser = samples_of(strip, i) + resolution_start(strip->room, made + 1);
            kernels->halve(samples_of(strip, i) + resolution_start(strip->room, made),
                           count >> (made + 1), coarser);
            coarser[count >> (made + 1)] = 0;
        }
    return samples_of(strip, channel) + resolution_start(strip->room, shift);
}

void find_moments(Worker *worker) {
    Strip *strip = worker->strip;
    size_t length = worker->search->source->length;
    for (size_t i = 0; !strip->has_moments && i < worker->search->request.channel_count; i++)
        kernels->sliding_moments(samples_of(strip, i), length, strip->windows,
                                 strip->means + i * strip->room,
                                 strip->variances + i * strip->room);
    strip->has_moments = true;
}

void scan_in_tiles(Worker *worker, Starts starts) {
    dumpy_span span = worker->strip->span;
    if (worker->search->skips_ill_conditioned) return;
    scan_tiles(worker, (dumpy_span){span.row, span.start + starts.start, span.start + starts.end});
}
