// Increments counters through ioredis's cluster client: one round for each line of standard input.
// It prints the counters, or the error.
const { Cluster } = require("ioredis");
const [host, port, ...keys] = process.argv.slice(2);
const cluster = new Cluster([{ host, port: Number(port) }], { retryDelayOnClusterDown: 500 });
cluster.on("error", () => {});

(async () => {
  for await (const _ of require("readline").createInterface({ input: process.stdin })) {
    const counts = await Promise.all(keys.map((key) => cluster.incr(key))).catch((error) => [error.message]);
    console.log(counts.join(" "));
  }
  cluster.disconnect();
})();
