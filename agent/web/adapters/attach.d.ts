export interface Options {
  /** The daemon's web port. Default: where this module was loaded from. */
  url?: string;
  /** The longest that the player is held for a reply. Default: 250. */
  deadlineMs?: number;
  /** What counts as good playback. Default: linear. */
  qoe?: {
    preset?: "linear" | "log" | "hd" | "vr";
    stallWeight?: number;
    switchWeight?: number;
  };
  /** Called after each video segment. */
  onDecision?: (decision: Decision) => void;
  /** Called when the daemon has a download given up for a lower rung. */
  onRescue?: (rescue: Rescue) => void;
}

export interface Rescue {
  /** The rung on which the same segment is fetched instead. */
  rungId: string;
  bitrateKbps: number;
  reason: string;
}

export interface Decision {
  /** The rung for the next segment, or null if the player's own ABR chooses it. */
  rungId: string | null;
  bitrateKbps: number | null;
  /** For a live stream. The dash.js and hls.js adapters apply them. */
  targetBufferS?: number;
  playbackRate?: number;
  reason: string;
}

export interface Attachment {
  /** Ends the session and leaves the player to its own ABR. */
  detach(): void;
}

/** Call it with a dash.js MediaPlayer, an Hls or a shaka.Player, before or after a source loads. */
export function attach(player: object, options?: Options): Attachment;
