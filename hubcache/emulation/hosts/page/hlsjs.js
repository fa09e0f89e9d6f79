/* global Hls */

// Plays `view` in `video`, and returns a function that stops it.
export function start(video, view, giveUp) {
  const fixed = view.abr === "fixed";
  const player = new Hls({
    maxBufferLength: view.buffer_s,
    maxMaxBufferLength: view.buffer_s,
    startLevel: fixed ? view.fixed_rung : 0,
    cmcd: view.cmcd ? {} : undefined,
  });
  player.on(Hls.Events.MANIFEST_PARSED, () => {
    if (fixed) player.loadLevel = view.fixed_rung;
  });
  // An error is fatal only once its own retries are spent.
  player.on(Hls.Events.ERROR, (_, error) => error.fatal && giveUp());
  video.autoplay = true;
  player.loadSource(view.url);
  player.attachMedia(video);
  return () => player.destroy();
}
