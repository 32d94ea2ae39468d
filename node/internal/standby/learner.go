package standby

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	// patience is how long one exchange may take, and hedge how long one member has before the next is asked.
	patience = 5 * time.Second
	hedge    = 500 * time.Millisecond
	// idlePause is how long a learner that has caught up waits before it asks again, unless an order comes.
	idlePause = 200 * time.Millisecond
	// offerPause is how often it reads its plan again, which may have gained approvals, and shows it to the members.
	offerPause = time.Second
)

// A Learner gives a [replica.Learner] its stores and the members. It is safe for concurrent use.
type Learner struct {
	refuser
	config Config
	// ordered is nil if ordered ledgers are off.
	main, ordered *store.Store
	planPath      string
	servers       *rounds.Servers
	ranking       *rounds.Ranking
	ordersCome    chan struct{}

	// The stores are synced whenever mu is free.
	mu    sync.Mutex
	rules *replica.Learner
}

// NewLearner reads the stores, and brings them as far as it can alone. PlanPath is needed unless it is a member.
func NewLearner(c Config, main, ordered *store.Store, planPath string) (_ *Learner, err error) {
	l := &Learner{
		refuser: refuser{errLearning}, config: c, main: main, ordered: ordered, planPath: planPath,
		ranking: rounds.NewRanking(c.Me.Committee()), ordersCome: make(chan struct{}, 1),
	}
	l.servers = rounds.New(rounds.Config{
		Committee: c.Me.Committee(), Open: c.Addresses.AsClient(c.Me.Key), Tasks: c.Tasks, Timeout: patience,
	})
	var orderedStorage protocols.Writer
	if ordered != nil {
		orderedStorage = ordered
	}
	l.rules, err = replica.NewLearner(replica.Config{
		Committee: c.Me.Committee(), Key: c.Me.Key, Access: c.Access, Budgets: replica.DefaultBudgets(),
		Storage: main, Clock: replica.ClockFunc(time.Now),
	}, orderedStorage, c.Coordinators)
	if err != nil {
		return nil, err
	}
	return l, l.commit()
}

func (l *Learner) commit() error {
	for _, s := range []*store.Store{l.main, l.ordered} {
		if s != nil && s.Dirty() {
			if err := s.Commit(); err != nil {
				return err
			}
		}
	}
	return nil
}

// IsDone reports whether the server is a member that holds all of the earlier epochs.
func (l *Learner) IsDone() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.config.Me.IsMember() && l.rules.IsDone()
}

// Ready returns why the server takes no part in writes.
func (l *Learner) Ready() error {
	if l.config.Me.IsMember() {
		return errLearning
	}
	return errors.New("it is learning, and becomes a member when its plan is applied")
}

// Serve gives the host its handlers.
func (l *Learner) Serve() *clients.Server { return l.config.serve(l, errLearning) }

// Run learns until it is done, a store fails or the tasks stop.
func (l *Learner) Run() error {
	ctx := l.config.Tasks.Context()
	name := l.config.Me.Name()
	log.Infof("%s: %v", name, l.Ready())
	if !l.config.Me.IsMember() {
		l.config.Tasks.Go(func() { l.offerPlan(ctx) })
	}
	var logged string
	for ctx.Err() == nil {
		exchange, asksOne, isIdle, err := l.next()
		if err != nil || l.IsDone() {
			return err
		}
		if isIdle {
			select {
			case <-time.After(idlePause):
			case <-l.ordersCome:
			case <-ctx.Done():
			}
		}
		if problem := l.ask(ctx, exchange, asksOne); problem != "" && problem != logged {
			logged = problem
			log.Infof("%s: it cannot learn just now: %s", name, problem)
		}
	}
	return nil
}

func (l *Learner) next() (_ protocols.Exchange, asksOne, isIdle bool, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	exchange, asksOne, isIdle, err := l.rules.Next()
	if err == nil {
		err = l.commit()
	}
	if err != nil {
		l.config.Tasks.Stop(err)
	}
	return lockedExchange{exchange, &l.mu}, asksOne, isIdle, err
}

// ask runs an exchange, and returns what kept it from finishing, if anything.
func (l *Learner) ask(ctx context.Context, exchange protocols.Exchange, asksOne bool) (problem string) {
	plan := rounds.Plan{Lanes: l.servers.Reads, First: l.config.Me.Committee().N()}
	for _, m := range l.ranking.Best() {
		if m != l.config.Me.Self {
			plan.Order = append(plan.Order, m)
		}
	}
	if asksOne {
		plan.First = 1
		plan.Step = 1
		plan.Hedge = hedge
	}
	attempts, err := l.servers.Begin(plan, exchange).Finish(ctx)
	if asksOne {
		l.ranking.NoteAnswers(attempts, false)
	}
	failure, hasFailed := errors.AsType[*rounds.Failure](err)
	if !hasFailed {
		return ""
	}
	for m := range l.config.Me.Committee().All().Members() {
		if text, isAtFault := failure.Problems[m]; isAtFault {
			problem += l.config.Me.NameOf(m) + ": " + text + ". "
		}
	}
	sleep(ctx, idlePause)
	return problem
}

// A lockedExchange reads the stores only while nothing else does.
type lockedExchange struct {
	protocols.Exchange
	mu *sync.Mutex
}

func (e lockedExchange) Hear(from identity.Member, reply *pb.Reply) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.Exchange.Hear(from, reply)
}

// offerPlan lets the learner begin before anyone applies the plan.
func (l *Learner) offerPlan(ctx context.Context) {
	for ; ctx.Err() == nil; sleep(ctx, offerPause) {
		plan, err := configs.LoadPlan(l.planPath)
		if err != nil {
			continue
		}
		checked, err := plan.Check(l.config.Me.Cluster)
		if err != nil || checked.CheckApproved() != nil {
			continue
		}
		query := pb.Marshal(&pb.Query{Of: &pb.Query_Change{Change: &pb.ChangeQuery{Plan: checked.Proto()}}})
		asking, cancel := context.WithTimeout(ctx, patience)
		var calls sync.WaitGroup
		for _, lane := range l.servers.Reads {
			calls.Go(func() { _, _ = lane.Once(asking, query) })
		}
		calls.Wait()
		cancel()
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// Answer is [clients.Backend]. It answers whoever applies a plan, and members that learn too.
func (l *Learner) Answer(caller identity.PublicKey, query *pb.Query, isWaiting func()) (*pb.Reply, error) {
	switch {
	case query.GetChange() != nil:
		return l.describe(caller, query.GetChange()), nil
	case query.GetArchive() == nil:
		return l.refuser.Answer(caller, query, isWaiting)
	}
	reader := replica.Reader{
		Committee: l.config.Me.Committee(), Key: l.config.Me.Key, Caller: caller, Coordinators: l.config.Coordinators,
	}
	if l.ordered != nil {
		ordered := l.ordered.View()
		defer ordered.Close()
		reader.Ordered = ordered
	}
	view := l.main.View()
	defer view.Close()
	return reader.Answer(view, query)
}

func (l *Learner) describe(caller identity.PublicKey, query *pb.ChangeQuery) *pb.Reply {
	order, err := replica.ParseChangeOrder(l.config.Me.Committee(), caller, query)
	if err != nil {
		return protocols.Refuse(protocols.Invalid, err.Error()).Reply()
	}
	if refusal := l.config.Handover.Vet(order.Plan); refusal != nil {
		return refusal.Reply()
	}
	if query.GetStarter() != nil {
		select {
		case l.ordersCome <- struct{}{}:
		default:
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.config.Tasks.Context().Err() != nil { // A commit may have failed.
		return l.refusal().Reply()
	}
	return l.rules.Describe(order)
}
