// A goroutine takes a mutex twice, while another waits for input.
package main

import (
	"fmt"
	"os"
	"sync"
)

func main() {
	var accounts sync.Mutex
	accounts.Lock()
	go accounts.Lock()
	fmt.Println("READY", os.Getpid())
	os.Stdin.Read(make([]byte, 1))
}
