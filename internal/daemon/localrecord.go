package daemon

import (
	"encoding/json"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

// savedRecord are a volume's papers in the pool's directory.
type savedRecord struct {
	ownership.LocalRecord
	Home backup.Home `json:"home,omitzero"` // an earlier release saved none
}

// saveLocalRecord files LocalRecord.Former under no store, so that it keeps no secrets in the pool.
func saveLocalRecord(stores *backup.Stores, serial, storeID string, p ownership.LocalRecord) error {
	if p.Name == "" {
		return stores.SaveLocalRecord(serial, "", []byte(p.Former))
	}
	text, err := json.Marshal(savedRecord{p, stores.Home()})
	if err != nil {
		return err
	}
	return stores.SaveLocalRecord(serial, storeID, text)
}

// loadLocalRecord gives a pool that is not where they were saved an identity of its own.
func (m *manager) loadLocalRecord(name, serial string) (storeID string, p ownership.LocalRecord, err error) {
	storeID, text, err := m.stores.LoadLocalRecord(serial)
	switch {
	case err != nil:
		return storeID, p, err
	case storeID == "":
		return "", ownership.LocalRecord{Former: store.ID(text)}, nil
	}
	var saved savedRecord
	if err := json.Unmarshal(text, &saved); err != nil {
		return storeID, p, err
	}
	if p = saved.LocalRecord; p.Name == "" {
		return storeID, p, errors.New("they are empty")
	}
	home := m.stores.Home()
	if saved.Home == home || !p.Migratable() {
		return storeID, p, nil
	}
	if saved.Home != (backup.Home{}) && !saved.Home.Matches(home) {
		if p.Here() {
			m.log.Error("this pool was moved, or is a copy or an old image of another, so writes to the volume fail; "+ownership.IfMoved(name), zap.String("volume", name))
		}
		p = p.Copied(m.stores.NewHost())
	}
	// The next opening comes to the same verdict without this.
	if err := saveLocalRecord(m.stores, serial, storeID, p); err != nil {
		m.log.Warn("cannot note in the volume's papers where the pool is", zap.String("volume", name), zap.Error(err))
	}
	return storeID, p, nil
}
