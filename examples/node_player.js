// A gRPC client built from the .proto alone: node examples/node_player.js ADDRESS
// `linkwise status` shows the address. Nothing is really fetched: the link is a pretend 3 Mbit/s.
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const LADDER_KBPS = { "240p": 400, "480p": 1200, "720p": 2400, "1080p": 4800 };
const [SEGMENT_S, BUFFER_TARGET_S, SEGMENTS, DEADLINE_MS] = [4, 30, 20, 1000];

const proto = fileURLToPath(new URL("../proto/linkwise/v1/linkwise.proto", import.meta.url));
const { Linkwise } = grpc.loadPackageDefinition(protoLoader.loadSync(proto)).linkwise.v1;
const daemon = new Linkwise(process.argv[2], grpc.credentials.createInsecure(), {
  "grpc.enable_http_proxy": 0,
});
const call = (method, request) =>
  promisify(daemon[method]).call(daemon, request, { deadline: Date.now() + DEADLINE_MS });

const { sessionId } = await call("OpenSession", {
  ladder: Object.entries(LADDER_KBPS).map(([id, bitrateKbps]) => ({ id, bitrateKbps })),
  segmentS: SEGMENT_S,
  bufferTargetS: BUFFER_TARGET_S,
});
let [lastDownload, bufferS, stallS] = [undefined, 0, 0];
for (let segment = 0; segment < SEGMENTS; segment += 1) {
  const request = { sessionId, lastDownload, bufferS, stallS, requestNumber: segment + 1 };
  const reply = await call("Decide", request);
  const rungId = reply.rungId ?? "480p"; // a trial arm may leave the choice to the player
  console.log(`segment ${segment}: ${rungId} (${reply.reason})`);
  const sizeBytes = (LADDER_KBPS[rungId] * 1000 * SEGMENT_S) / 8;
  lastDownload = { rungId, sizeBytes, downloadS: 0.05 + (sizeBytes * 8) / 3e6, firstByteS: 0.05 };
  stallS = segment ? Math.max(lastDownload.downloadS - bufferS, 0) : 0; // start-up is no stall
  bufferS = Math.min(Math.max(bufferS - lastDownload.downloadS, 0) + SEGMENT_S, BUFFER_TARGET_S);
}
await call("CloseSession", { sessionId, lastDownload, stallS });
daemon.close();
