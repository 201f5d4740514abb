/* The checksum of every stored record and value. Each 32-bit word passes through a bijection that
 * depends on its position, so a change to any one word always changes the sum. */

#define POSITION_STEP 0x9e3779b1u
#define SCRAMBLE(word) ((word) ^= (word) >> 15, (word) *= 0x85ebca6bu, (word) ^= (word) >> 13)

KERNEL uint32_t checksum(const void *bytes, size_t size) {
    const uint8_t *data = bytes;
    Words sums = {0}, salts = {0};
    for (uint32_t lane = 0; lane < LANES; lane++) salts[lane] = (lane + 1) * POSITION_STEP;
    size_t at = 0;
    for (; at + VECTOR_BYTES <= size; at += VECTOR_BYTES) {
        Words words = AT(const Words, data + at) + salts;
        sums += SCRAMBLE(words);
        salts += (uint32_t)LANES * POSITION_STEP;
    }
    uint32_t sum = (uint32_t)size, salt = salts[0];
    for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
    for (; at < size; at += 4, salt += POSITION_STEP) {
        uint32_t word = 0;
        if (at + 4 <= size)
            memcpy(&word, data + at, 4);
        else
            memcpy(&word, data + at, size - at);
        word += salt;
        sum += SCRAMBLE(word);
    }
    return sum;
}
