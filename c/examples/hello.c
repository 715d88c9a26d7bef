// cc hello.c $(pkg-config --cflags --libs nibble)

#include <nibble.h>
#include <stdio.h>
#include <stdlib.h>

static nibble_status check(nibble_status status) {
  if (status < 0) {
    fprintf(stderr, "nibble: %s\n", nibble_last_error());
    exit(1);
  }
  return status;
}

int main(void) {
  nibble_client *client;
  check(nibble_connect(NULL, 30000, &client));
  check(nibble_put(client, "greeting", 8, "hello, world", 12, NIBBLE_FOREVER));

  // A buffer that is too short is told the size that it needs. The value may change meanwhile.
  char *value = NULL;
  size_t capacity = 0, len;
  nibble_status status;
  while ((status = nibble_get(client, "greeting", 8, value, capacity, &len)) == NIBBLE_SHORT_BUFFER) {
    free(value);
    if (!(value = (char *)malloc(capacity = len))) return 1;
  }
  if (check(status) == NIBBLE_OK) printf("%.*s\n", (int)len, value);
  free(value);

  // Many operations in one round trip.
  nibble_pipeline *pipeline = nibble_pipeline_new();
  int64_t visits;
  check(nibble_pipeline_increment(pipeline, "visits", 6, 1));
  check(nibble_pipeline_expire(pipeline, "visits", 6, 60000));
  check(nibble_run(client, pipeline));
  check(nibble_pipeline_reply(pipeline, 0, NULL, &visits));
  printf("%lld visits\n", (long long)visits);
  nibble_pipeline_free(pipeline);

  // A view copies nothing, and outlasts its key and its client.
  nibble_view *view;
  if (check(nibble_view_open(client, "greeting", 8, &view)) == NIBBLE_OK) {
    check(nibble_delete(client, "greeting", 8));
  }
  nibble_close(client);
  nibble_bytes bytes = nibble_view_bytes(view);
  printf("still %.*s\n", (int)bytes.len, (const char *)bytes.data);
  nibble_view_close(view);
  return 0;
}
