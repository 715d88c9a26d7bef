// Does what client/examples/counter.rs does, on the same keys.

#undef NDEBUG
#include <assert.h>
#include <nibble.h>
#include <string.h>

int main(void) {
  nibble_client *client;
  int64_t started;
  assert(nibble_connect(NULL, 30000, &client) == NIBBLE_OK);
  for (int by = 1; by || started < 3; by = 0) {
    assert(nibble_increment(client, "started", 7, by, &started) == NIBBLE_OK);
  }
  for (size_t step = 0; step < 20000; step++) {
    assert(nibble_increment(client, "incremented", 11, 1, NULL) == NIBBLE_OK);
    uint64_t old, next;
    do {
      assert(nibble_get(client, "swapped", 7, &old, sizeof old, NULL) == NIBBLE_OK);
      next = old + 1;
    } while (nibble_compare_and_swap(client, "swapped", 7, &old, 8, &next, 8) == NIBBLE_NO);

    static uint8_t value[25500];
    uint8_t size = 1 + step % 255, written = step % 4, read = step % 3;
    size_t len = 100 * size;
    assert(nibble_put(client, &written, 1, memset(value, size, len), len, NIBBLE_FOREVER) == NIBBLE_OK);
    assert(nibble_get(client, &read, 1, value, sizeof value, &len) >= NIBBLE_OK);
    for (size_t at = 0; at < len; at++) assert(value[at] * 100u == len);
  }
  nibble_close(client);
}
