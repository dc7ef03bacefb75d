// Type-checked by scripts/clients, and never run.
import createClient from "openapi-fetch";
import type { paths } from "./bookstore";

const client = createClient<paths>();

export async function authorsOfCheapBooks(): Promise<(string | undefined)[]> {
  const query = { filter: ["price:lt:9"], include: "author" };
  const { data, error } = await client.GET("/api/books", { params: { query } });
  if (error) throw new Error(error.error.code);
  return data.data.map((book) => book.author?.name);
}

export async function addBook(): Promise<string | undefined> {
  // Without the fields that have defaults.
  const author = await client.POST("/api/authors", { body: { name: "Jane Austen" } });
  const author_id = author.data?.data.id ?? "";
  const body = { title: "Sanditon", isbn: "9780140431025", price: "6.50", author_id };
  return (await client.POST("/api/books", { body })).data?.data.id;
}

export async function misuse(id: string) {
  const params = { path: { id } };
  await client.PATCH("/api/books/{id}", { params, body: { stock: 3 } });
  // @ts-expect-error The stock is a number.
  await client.PATCH("/api/books/{id}", { params, body: { stock: "3" } });
  // @ts-expect-error A reply never has the password.
  (await client.GET("/api/users/{id}", { params })).data?.data.password;
}
