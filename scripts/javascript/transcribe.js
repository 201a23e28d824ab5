// node transcribe.js EXPORT SPEECH.wav
// Runs a CTC export in onnxruntime for node, in its wasm build and, if the folder has that layout, in transformers.js.
// It fails unless all of them give about the same words. The file is mono, 16 kHz and 16 bits.
import { existsSync, readFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { spawnSync } from "node:child_process";

process.env.ORT_DISABLE_TELEMETRY = "1";
const [folder, wav, only] = process.argv.slice(2);

function readSamples() {
  const bytes = readFileSync(wav);
  const start = bytes.indexOf("data", 12) + 8;
  return Float32Array.from({ length: (bytes.length - start) >> 1 }, (_, n) => bytes.readInt16LE(start + 2 * n) / 32768);
}

function normalised(samples) {
  const mean = samples.reduce((sum, value) => sum + value) / samples.length;
  const variance = samples.reduce((sum, value) => sum + (value - mean) ** 2, 0) / samples.length;
  return samples.map((value) => (value - mean) / Math.sqrt(variance + 1e-7));
}

async function inOnnxRuntime(name) {
  const ort = await import(name);
  const session = await ort.InferenceSession.create(readFileSync(join(folder, "model.onnx")));
  const report = JSON.parse(readFileSync(join(folder, "export_report.json")));
  const audio = report.normalize ? normalised(readSamples()) : readSamples();
  const feeds = { input_values: new ort.Tensor("float32", audio, [1, audio.length]) };
  if (session.inputNames.includes("attention_mask")) {
    // JavaScript's bindings want an optional input too.
    feeds.attention_mask = new ort.Tensor("int64", new BigInt64Array(audio.length).fill(1n), [1, audio.length]);
  }
  const { logits } = await session.run(feeds);
  const tokens = readFileSync(join(folder, "tokens.txt"), "utf8").split("\n").map((line) => line.split(" ")[0]);
  const [, frames, size] = logits.dims;
  const best = Array.from({ length: frames }, (_, frame) => {
    const row = logits.data.subarray(frame * size, (frame + 1) * size);
    return tokens[row.indexOf(Math.max(...row))];
  });
  return best.filter((token, n) => token !== best[n - 1] && token !== "<blk>").join("").replaceAll("\u2581", " ");
}

async function inTransformers(dtype) {
  const { env, pipeline } = await import("@huggingface/transformers");
  Object.assign(env, { allowRemoteModels: false, localModelPath: dirname(resolve(folder)) });
  const recognise = await pipeline("automatic-speech-recognition", basename(resolve(folder)), { dtype });
  return (await recognise(readSamples())).text;
}

const runs = { node: () => inOnnxRuntime("onnxruntime-node"), wasm: () => inOnnxRuntime("onnxruntime-web") };
for (const [dtype, file] of [["fp32", "model.onnx"], ["q8", "model_quantized.onnx"]]) {
  if (existsSync(join(folder, "onnx", file))) runs[`transformers.js ${dtype}`] = () => inTransformers(dtype);
}

if (only) {
  console.log((await runs[only]()).trim());
  process.exit(0);
}
let first;
for (const name of Object.keys(runs)) {
  // A process each: two builds of onnxruntime cannot be loaded into one.
  const { stdout, stderr, status } = spawnSync(process.execPath, [...process.argv.slice(1), name], { encoding: "utf8" });
  console.log(`${name}: ${status === 0 ? stdout.trim() : stderr}`);
  const words = stdout.split(/\s+/).filter(Boolean);
  first ??= words;
  if (status !== 0 || !(words.filter((word) => first.includes(word)).length > 0.8 * first.length)) process.exitCode = 1;
}
