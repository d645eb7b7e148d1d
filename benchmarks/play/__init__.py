"""`linkwise play` with real mpv, over real TCP. It needs root, gcc, iproute2, ffmpeg and mpv."""
