module github.com/bdso-project/bdso/docs/smartbft

go 1.26.6

require (
	github.com/hyperledger/SmartBFT v1.0.2
	github.com/oasisprotocol/curve25519-voi v0.0.0-20230904125328-1f23a7beb09a
	google.golang.org/protobuf v1.36.12
)

require (
	golang.org/x/crypto v0.59.0 // indirect
	golang.org/x/sync v0.25.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)
