/** What an adapter tells the advisor. Times that end in `Ms` are on `performance.now()`. */

export interface Rung {
  id: string;
  bitrateKbps: number;
}

/** What is being played, as the player sees it now. */
export interface Stream {
  /** The rungs that the player would mix, in any order. */
  ladder: Rung[];
  /** Those that it could switch to now. */
  allowedIds: string[];
  /** The viewer or the application has picked the rung. */
  isManual: boolean;
  canAbandon: boolean;
  /** The level at which the player stops fetching, with segments of this length. */
  bufferTargetS(segmentS: number): number;
  /** A rung's segments in order, if the player has them already. Not called for a live stream. */
  listing(rungId: string): Listed[] | undefined;
  live: boolean;
  /** Live segments are delivered while they are being encoded. */
  chunked?: boolean;
  /** From the playhead to the live edge. */
  latencyS?: number;
  /** Sets a live player's target and turns its own catch-up off. Null gives both back. */
  aimForLatency?(targetS: number | null): void;
}

/** Times are on the video's timeline. */
export interface Listed {
  startS: number;
  endS: number;
  sizeBytes?: number;
}

/** A video segment that has arrived and may not be in the buffer yet. */
export interface Segment extends Listed {
  rungId: string;
  url: string;
  sizeBytes: number;
  downloadS: number;
  firstByteS?: number;
  encoderWaitS?: number;
}

/** A request for a video segment. */
export interface Download {
  rungId: string;
  startS: number;
  progress(): { receivedBytes: number; totalBytes?: number; firstByteAtMs?: number };
  /** Drops the request. The player then fetches the segment at the advisor's new choice. */
  giveUp(): void;
  /** Only for a player whose watchdog does not ask `advisor.isRescuing` each time. */
  restWatchdog?(): void;
  wakeWatchdog?(): void;
}
