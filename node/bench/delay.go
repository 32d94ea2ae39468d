package bench

import (
	"fmt"
	"net"
	"os"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
)

// slowDown moves a server to a hidden port, and puts a relay that delays both directions at
// the address that everyone dials.
func (p *processes) slowDown(i, public, hidden int) error {
	address := func(port int) []multiaddr.Multiaddr {
		return []multiaddr.Multiaddr{multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", port))}
	}
	settings := configs.Node{Listen: address(hidden), Announce: address(public)}
	settings.HTTP = settings.HTTPAddress()
	if err := os.WriteFile(p.dir.Home(p.name(i)).NodePath(), settings.Encode(), 0o600); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", public))
	if err != nil {
		return err
	}
	p.releases = append(p.releases, func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", hidden)); err != nil {
				_ = near.Close()
			} else {
				go relay(near, far, p.Delay)
				go relay(far, near, p.Delay)
			}
		}
	}()
	return nil
}

// relay copies one direction of a connection, and closes both ends when that ends.
func relay(from, to net.Conn, delay time.Duration) {
	type packet struct {
		data []byte
		due  time.Time
	}
	onTheWay := make(chan packet, 4096)
	go func() {
		defer func() { _ = to.Close() }()
		for p := range onTheWay {
			time.Sleep(time.Until(p.due))
			if _, err := to.Write(p.data); err != nil {
				_ = from.Close()
			}
		}
	}()
	defer close(onTheWay)
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		onTheWay <- packet{append([]byte(nil), buffer[:n]...), time.Now().Add(delay)}
	}
}
