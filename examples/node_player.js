// A gRPC client built from the .proto alone: node examples/node_player.js ADDRESS
// `linkwise status` shows the address. Nothing is really fetched: the link is a pretend 3 Mbit/s,
// which collapses for one segment so that the daemon rescues it.
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const LADDER_KBPS = { "240p": 400, "480p": 1200, "720p": 2400, "1080p": 4800 };
const [SEGMENT_S, BUFFER_TARGET_S, SEGMENTS, DEADLINE_MS] = [4, 30, 20, 1000];
const [FIRST_BYTE_S, COLLAPSED_SEGMENT] = [0.05, 14];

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
  canAbandon: true,
});

/** One segment, and what was given up on the way. */
async function fetchSegment(rungId, checkAfterS, bufferS, linkMbps) {
  const [abandoned, bytesPerS] = [[], (linkMbps * 1e6) / 8];
  for (let elapsedS = 0; ;) {
    const sizeBytes = (LADDER_KBPS[rungId] * 1000 * SEGMENT_S) / 8;
    const downloadS = FIRST_BYTE_S + sizeBytes / bytesPerS;
    if (!checkAfterS || downloadS <= elapsedS + checkAfterS) {
      const lastDownload = { rungId, sizeBytes, downloadS, firstByteS: FIRST_BYTE_S };
      return { lastDownload, abandoned };
    }
    [elapsedS, bufferS] = [elapsedS + checkAfterS, Math.max(bufferS - checkAfterS, 0)];
    const receivedBytes = Math.round((elapsedS - FIRST_BYTE_S) * bytesPerS);
    const progress = { rungId, receivedBytes, elapsedS };
    const answer = await call("CheckDownload", { sessionId, ...progress, bufferS });
    checkAfterS = answer.checkAfterS;
    if (answer.abandon) {
      abandoned.push(progress);
      [rungId, elapsedS] = [answer.rungId, 0];
    }
  }
}

let [fetched, bufferS, stallS] = [{}, 0, 0];
for (let segment = 0; segment < SEGMENTS; segment += 1) {
  const request = { sessionId, ...fetched, bufferS, stallS, requestNumber: segment + 1 };
  const reply = await call("Decide", request);
  const rungId = reply.rungId ?? "480p"; // a trial arm may leave the choice to the player
  const linkMbps = segment === COLLAPSED_SEGMENT ? 0.25 : 3;
  fetched = await fetchSegment(rungId, reply.checkAfterS, bufferS, linkMbps);
  const { lastDownload, abandoned } = fetched;
  const rescue = abandoned.length ? `, rescued on ${lastDownload.rungId}` : "";
  console.log(`segment ${segment}: ${rungId} (${reply.reason})${rescue}`);
  const waitedS = abandoned.reduce((sumS, each) => sumS + each.elapsedS, lastDownload.downloadS);
  stallS = segment ? Math.max(waitedS - bufferS, 0) : 0; // start-up is no stall
  bufferS = Math.min(Math.max(bufferS - waitedS, 0) + SEGMENT_S, BUFFER_TARGET_S);
}
await call("CloseSession", { sessionId, ...fetched, stallS });
daemon.close();
