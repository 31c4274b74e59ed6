// Command s3server stands in for S3 inside a guest, which has no network.
package main

import (
	"log"
	"net/http"

	"vhost-dedup/internal/testkit/fakes3"
)

func main() {
	log.Fatal(http.ListenAndServe("127.0.0.1:9000", &fakes3.Bucket{}))
}
