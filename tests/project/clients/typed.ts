// With Style(typed=True), tsc must accept each line marked "ordinary" and refuse each one marked "mistake".
import createClient from "openapi-fetch";
import type { operations, paths } from "./api";

type Query = NonNullable<operations["list_tasks_tasks_get"]["parameters"]["query"]>;

const client = createClient<paths>();
const list = async (query: Query) => (await client.GET("/tasks", { params: { query } })).data!;
const page = await list({});
const task = page.data[0];

const key: number = task.id; // ordinary
const title: string = task.title.toUpperCase(); // ordinary
const pages: number = Math.ceil(page.meta.total / page.meta.limit); // ordinary
const labels: Record<"open" | "done", string> = { open: "", done: "" }, label = labels[task.status]; // ordinary
await client.POST("/tasks", { body: { title: "Call" } }); // ordinary
await list({ status: "open", price__gte: 5, id__in: [1, 2], sort: ["title:desc"], include: ["project"] }); // ordinary

await list({ stauts: "open" }); // mistake
await list({ status: "opne" }); // mistake
await list({ id__in: ["one"] }); // mistake
await list({ filter: ["stauts:eq:open"] }); // mistake
await list({ sort: ["titel:desc"] }); // mistake
await list({ select: "id" }); // mistake
